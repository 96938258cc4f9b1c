import { readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { ZERO } from '../../../lib/base/bytes.ts';
import { Domain, sha256 } from '../../../lib/crypto/hash.ts';
import { Sheet } from '../../../lib/crypto/sheet.ts';
import { blobKey, signBlob } from '../../../lib/protocol/blob.ts';
import { digestOfHead, hashOfVersion } from '../../../lib/protocol/head.ts';
import { Chain, chainEntry, hashOfChange } from '../../../lib/ring/chain.ts';
import { naturalKey } from '../../../lib/ring/keys.ts';
import { slotDigest } from '../../../lib/ring/proofs.ts';
import { FOUNDING_STORE } from '../../../lib/ring/roster.ts';
import { encodeStatement } from '../../../lib/ring/statement.ts';
import { encode } from '../../../lib/wire/codec.ts';
import { LevelDatabase } from '../../../storage/level/level.ts';
import { inspectFolder } from '../../../storage/offline/inspect.ts';
import { packSigners } from '../../support/signers.ts';
import { failureOf, useScratch } from '../on-disk.ts';
import { headOf, keyOf, openSlotOf } from '../samples.ts';

describe('inspecting a folder', () => {
  const scratch = useScratch();

  /** A running store with one epoch, one uid at version 2, one blob and one open slot, all truly signed. */
  async function furnished() {
    const node = await scratch.node();
    const { ring, host } = node;
    const { notary, rosterKey, current } = new Chain(ring.admin.genesis, host);
    const certify = (key: string, slot: number, digest: string) => {
      const leaf = encodeStatement({ kind: 'commit', key, slot, epoch: 0, round: 0, digest, lockedAt: null });
      const signers = current.seatsOf(key).map(({ id }, seat) => {
        const keys = host.signatures.keyPair(ring.nodes.find(({ credential }) => credential.id === id)!.seed);
        return { seat, proof: Sheet.sign(notary, Domain.statement, keys, [leaf]).proofAt(0) };
      });
      return { epoch: 0, round: 0, signers: packSigners(signers) };
    };
    const store = await node.open();

    const change = { type: 'revoke', subject: keyOf('someone'), store: ZERO } as const;
    const digest = slotDigest(notary, { key: rosterKey, slot: 1 }, ZERO, ZERO, hashOfChange(notary, change));
    const epoch = encode(chainEntry, { change, batchHash: ZERO, certificate: certify(rosterKey, 1, digest) });
    store.shelve('epochs', '1', epoch);

    const key = naturalKey(notary, { service: 'kv', name: 'colour' });
    const past = { version: 1, parent: ZERO, value: Buffer.from('red') };
    const head = headOf('colour', 2, 'green', { parent: hashOfVersion(notary, past) });
    head.certificate = certify(key, 2, digestOfHead(notary, key, head));
    store.putPast(key, past);
    store.putHead(key, 1, head);
    store.putOpenSlot(key, openSlotOf(3));

    const content = Buffer.alloc(20_000, 'blob');
    const contentKey = blobKey(notary, sha256(content));
    const blob = signBlob(
      notary,
      host.signatures.keyPair(ring.client.seed),
      ring.client.credential,
      contentKey,
      content,
    );
    store.putBlob(contentKey, 2, blob);
    return {
      ...node,
      store,
      epoch,
      key,
      past,
      head,
      contentKey,
      blob,
      inspect: () => inspectFolder(node.folder, host),
    };
  }

  it('explains a sound store, once its node has stopped', async () => {
    const { store, inspect, options } = await furnished();
    expect((await failureOf(inspect())).message).to.contain('a running node');
    await store.close();
    const report = await inspect();
    expect(report).to.deep.include({
      node: options.id,
      store: FOUNDING_STORE,
      epoch: 1,
      openSlots: 1,
      blobs: 1,
      services: [{ name: 'kv', uids: 1, values: 1, bytes: 5 }],
      partialHistories: 0,
      faults: [],
    });
    expect(report.tables.find(({ name }) => name === 'items')).to.include({ records: 2 });
  });

  it('lists each proof that does not hold', async () => {
    const { store, inspect, epoch, key, past, head, contentKey, blob } = await furnished();
    store.shelve('epochs', '2', epoch);
    store.putHead(key, 1, { ...head, value: Buffer.from('blue') });
    store.putPast(key, { ...past, value: null });
    store.putBlob(contentKey, 2, { ...blob, content: Buffer.from('other') });
    await store.close();
    const { faults } = await inspect();
    expect(faults).to.have.length(4);
    for (const fault of ['epoch 2', 'certificate of "kv" "colour"', 'version 1 of', 'blob']) {
      expect(faults.join('\n')).to.contain(fault);
    }
  });

  it('reports a flipped bit and a loss, and leaves the standing of the store as it was', async () => {
    const { store, inspect, data, level } = await furnished();
    await store.close();
    await (await LevelDatabase.open(level, false)).close();
    const table = join(
      level,
      readdirSync(level).find((name) => name.endsWith('.ldb'))!,
    );
    const bytes = readFileSync(table);
    bytes[bytes.indexOf('green')]! ^= 1;
    writeFileSync(table, bytes);
    const standing = () => ['store.json', 'progress'].map((name) => readFileSync(join(data, name)));
    const before = standing();
    expect((await inspect()).faults.join()).to.match(/^the items record \w+ fails its checksum$/);
    expect(standing()).to.deep.equal(before);
    rmSync(data, { recursive: true });
    expect(await inspect()).to.deep.include({ store: null, faults: ['data/store.json is missing'] });
  });

  it('leaves every file as it was, also a table that a crash left half written', async () => {
    const node = await scratch.node();
    for (const n of [1, 2]) {
      const store = await node.open();
      store.putOpenSlot(keyOf(n), openSlotOf(1));
      await store.close();
    }
    const last = Math.max(...readdirSync(node.level).map((name) => parseInt(name) || 0));
    for (let n = last + 1; n < last + 5; n++) writeFileSync(join(node.level, `${String(n).padStart(6, '0')}.ldb`), 'x');
    const files = () =>
      readdirSync(node.folder, { recursive: true, encoding: 'utf8' }).map((name) => {
        const { ino, size, mode, ctimeMs } = statSync(join(node.folder, name));
        return { name, ino, size, mode, ctimeMs };
      });
    const before = files();

    expect(await inspectFolder(node.folder, node.host)).to.include({ openSlots: 2, faultCount: 0 });
    expect(files()).to.deep.equal(before);
  });
});
