import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { sha256 } from '../../lib/crypto/hash.ts';
import { COUNTER, jsonLines } from '../cluster/commands.ts';
import { TestRing, startRing, succeeded } from '../cluster/harness.ts';
import { textOf } from '../cluster/load.ts';
import { THIS_BUILD, type Build } from '../cluster/processes.ts';
import { noise } from '../support/noise.ts';
import { MiB, counterOf } from './data.ts';
import { RELEASE_1 } from './releases.ts';
import { User } from './user.ts';

const nodeArgs = ['--service', COUNTER];

for (const [writer, reader] of [
  [RELEASE_1, THIS_BUILD],
  [THIS_BUILD, RELEASE_1],
]) {
  describe(`the files of ${writer.name}, opened by ${reader.name}`, () => {
    const large = noise(MiB, 1);
    const report = noise(MiB + 1000, 2);
    /** Founded by the writer and run by the reader. */
    let ring: TestRing;
    let user: User;
    /** What the writer's command made on a ring of the writer's nodes, which is gone by the time they are opened. */
    let made: { backup: string; receipt: string; ringId: string };

    const local = (...names: string[]) => join(ring.dir, ...names);
    const offline = async (build: Build, ...args: string[]) => succeeded(await ring.cli(args, { build }));

    before(async () => {
      ring = await TestRing.create({ build: writer, nodeArgs });
      const source = await startRing({ build: writer, nodeArgs });
      const author = await User.of(source, writer);
      made = { backup: local('backup.jsonl'), receipt: local('receipt.json'), ringId: author.client.id };
      // The receipt then has an epoch to prove.
      await author.admin(['revoke', (await source.grant('gone')).file]);
      await author.client.put('colour', 'grün');
      await author.client.put('empty', '');
      await author.client.put('large', large);
      await counterOf(author, 'visits').add(41);
      await author.run(['file', 'put', 'report', '-'], report);
      await Promise.all([
        author.run(['export', made.backup]),
        author.run(['get', 'colour', '--receipt', made.receipt]),
      ]);
      await source.stop();
    });
    after(() => ring?.stop());

    it("runs the founders' folders, with the client file and the admin file", async () => {
      for (const node of ring.nodes) node.build = reader;
      await ring.start();
      user = await User.of(ring, reader);
      await user.admin(['revoke', (await ring.grant('revoked')).file]);
      expect(await ring.settled()).to.include({ epoch: 1 });
    });

    it('verifies a receipt', async () => {
      const proven = jsonLines(await offline(reader, 'verify', made.receipt, '--ring-id', made.ringId, '--json'));
      expect(proven).to.deep.equal([{ ring: made.ringId, key: 'colour', version: 1, value: 'grün' }]);
    });

    it('restores a backup', async () => {
      const [tally] = jsonLines(await user.run(['import', made.backup, '--json']));
      expect(tally).to.include({ keys: 3, files: 1, entities: 1 });
      expect(await textOf(user.client, 'colour')).to.equal('grün');
      expect(await textOf(user.client, 'empty')).to.equal('');
      expect(sha256((await user.client.get('large'))!.value)).to.equal(sha256(large));
      expect(sha256((await user.run(['file', 'get', 'report', '-'])).bytes)).to.equal(sha256(report));
      expect(await counterOf(user, 'visits').add(1)).to.equal(42);
    });

    // Over both directions, each build answers the other's request, and accepts the other's paper and secret.
    it("answers a client's request", async () => {
      await offline(writer, 'keygen', 'party');
      await user.admin(['grant', 'party.paper.json', '--request', local('party', 'request.json'), '--prefix', 'ours/']);
      await offline(writer, 'accept', 'party', 'party.paper.json', '--ring-id', user.client.id);
      const client = await ring.connect({ build: reader, file: local('party', 'client.json') });
      expect(await client.put('ours/key', 'value')).to.deep.equal({ version: 1 });
    });

    it("accepts a node's paper, and joins with it", async () => {
      await offline(writer, 'keygen', 'joiner', '--node', `ws://127.0.0.1:${await ring.freePort()}`);
      succeeded(await ring.admin(['invite', 'joiner.paper.json', '--request', local('joiner', 'request.json')]));
      await offline(reader, 'accept', 'joiner', 'joiner.paper.json', '--ring-id', user.client.id);
      const node = await ring.adopt(local('joiner'));
      node.build = reader;
      await node.start();
      await ring.settled(ring.nodes);
    });

    it("founds a ring from founders' requests", async () => {
      const founders = ['a', 'b', 'c', 'd'];
      for (const name of founders) {
        await offline(writer, 'keygen', name, '--node', `ws://127.0.0.1:${await ring.freePort()}`);
      }
      const requests = founders.map((name) => local(name, 'request.json'));
      await offline(reader, 'init', 'joint', ...requests.flatMap((request) => ['--member', request]));
      const [{ id, genesis }] = jsonLines(await offline(writer, 'accept', 'a', 'joint/node-1.paper.json', '--json'));
      expect(genesis.founders).to.have.lengthOf(4).and.include(id);
      expect(await readFile(requests[0], 'utf8')).to.include(id);
    });
  });
}
