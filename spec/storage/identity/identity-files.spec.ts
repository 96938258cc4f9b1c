import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import fc from 'fast-check';
import { createClientFile, readClientFile, readNodeFile } from '../../../storage/identity/identity-files.ts';
import { createRingFolder } from '../../../storage/papers/ring-folder.ts';
import { failureOf, useScratch } from '../on-disk.ts';

const urls = [1, 2, 3, 4].map((n) => `ws://127.0.0.1:740${n}`);
const plan = { urls, faults: 1, history: 5 };
const parsed = (path: string) => JSON.parse(readFileSync(path, 'utf8'));

async function faultOf(attempt: Promise<unknown>) {
  const error = await failureOf(attempt);
  expect(error).to.have.property('code', 'INVALID_ARGUMENT');
  return error.message;
}

describe("a ring's files", () => {
  const scratch = useScratch();

  it('read back as they were written, and only by their owner', async () => {
    const { nodes, clientFile, adminFile } = await createRingFolder(join(scratch.dir(), 'new', 'ring'), plan);
    const second = await readNodeFile(nodes[1]!.folder);
    expect(second).to.deep.include({ url: urls[1], seeds: [urls[0], urls[2], urls[3]] });
    expect(second.identity.credential.id).to.equal(second.identity.genesis.founders[1]);
    expect((await readClientFile(adminFile)).identity.credential.role).to.equal('admin');
    const client = await readClientFile(clientFile);
    expect(await readClientFile(parsed(clientFile))).to.deep.equal(client);
    for (const path of [clientFile, adminFile, join(nodes[0]!.folder, 'node.json')]) {
      expect(statSync(path).mode & 0o777).to.equal(0o600);
    }
    const fromNotepad = `\uFEFF${readFileSync(clientFile, 'utf8').replaceAll('\n', '\r\n')}`;
    writeFileSync(clientFile, fromNotepad, 'utf16le');
    expect(await readClientFile(clientFile)).to.deep.equal(client);
  });

  it('are never overwritten, and a refused ring writes nothing', async () => {
    const dir = scratch.dir();
    const taken = join(dir, 'client.json');
    writeFileSync(taken, 'mine');
    expect(await faultOf(createRingFolder(dir, plan))).to.contain(`${taken}: it already exists`);
    const client = await readClientFile((await createRingFolder(scratch.dir(), plan)).clientFile);
    expect(await faultOf(createClientFile(taken, client))).to.contain('already exists');
    expect(await faultOf(createRingFolder(taken, plan))).to.contain('a folder is needed');
    expect(readdirSync(dir)).to.deep.equal(['client.json']);
    expect(readFileSync(taken, 'utf8')).to.equal('mine');
  });

  it('are told apart from each other, from folders and from nothing', async () => {
    const { nodes, clientFile } = await createRingFolder(scratch.dir(), plan);
    const { folder } = nodes[0]!;
    expect(await faultOf(readClientFile(join(folder, 'node.json')))).to.contain('node file; give the client or admin');
    expect(await faultOf(readClientFile(folder))).to.contain(`${folder}: this is a folder`);
    expect(await faultOf(readClientFile(join(folder, 'none.json')))).to.contain('no such file');
    expect(await faultOf(readNodeFile(clientFile))).to.contain('give the folder');
    expect(await faultOf(readNodeFile(join(folder, 'none')))).to.contain('no such folder');
    expect(await faultOf(readClientFile({ name: 'a-package' }))).to.contain('not a Ringfort client or admin file');
  });

  it('name the fault when they have been altered', async () => {
    const { clientFile, adminFile } = await createRingFolder(scratch.dir(), plan);
    const good = parsed(clientFile);
    const alterations: [string, object][] = [
      ['format version 2', { formatVersion: 2, genesis: 'of another shape' }],
      ['"genesis": it is missing', { genesis: undefined }],
      ['"secretKey": expected 64 hex digits', { secretKey: 'abc' }],
      ['"seeds.0"', { seeds: ['127.0.0.1:7400'] }],
      ['secret key is not that of', { secretKey: parsed(adminFile).secretKey }],
      ['not issued by', { credential: { ...good.credential, readOnly: true } }],
      ['not the hash of the genesis', { genesis: { ...good.genesis, history: 6 } }],
      ['for the role client', { format: 'ringfort-admin' }],
    ];
    for (const [fault, change] of alterations) {
      expect(await faultOf(readClientFile({ ...good, ...change }))).to.contain(fault);
    }
  });

  it('give the same identity or a clear refusal, whatever is put in any field or byte', async () => {
    const { clientFile } = await createRingFolder(scratch.dir(), plan);
    const bytes = readFileSync(clientFile);
    const good = parsed(clientFile);
    const { identity } = await readClientFile(good);
    const check = (file: string | object) =>
      readClientFile(file).then(
        (read) => void expect(read.identity).to.deep.equal(identity),
        (error) => void expect(error).to.have.property('code', 'INVALID_ARGUMENT'),
      );

    const fields = [undefined, 'genesis', 'credential'].flatMap((part) =>
      Object.keys(part ? good[part] : good).map((name) => ({ part, name })),
    );
    const anyField = fc.asyncProperty(fc.constantFrom(...fields), fc.anything(), ({ part, name }, value) =>
      check({ ...good, ...(part ? { [part]: { ...good[part], [name]: value } } : { [name]: value }) }),
    );
    await fc.assert(anyField, { seed: 1, numRuns: 300 });
    const anyByte = fc.asyncProperty(fc.nat(bytes.length - 1), fc.nat(255), (at, byte) => {
      writeFileSync(clientFile, Buffer.from(bytes).fill(byte, at, at + 1), { flag: 'r+' });
      return check(clientFile);
    });
    await fc.assert(anyByte, { seed: 2, numRuns: 150 });
  });
});
