import { readFile, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { Running, expectFailure, jsonLines } from '../cluster/commands.ts';
import { succeeded } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { makeFolder, removeFolder, ringfort } from '../cluster/processes.ts';

describe('a ring of parties that each make their own key', () => {
  const FOUNDERS = ['a', 'b', 'c', 'd'];
  const ADMIN = ['--admin', 'ring/admin.json'];
  const ports = new Ports();
  const nodes = new Map<string, Running>();
  let dir: string;
  let ringId: string;

  const cli = (...args: string[]) => ringfort(args, { cwd: dir, env: { RINGFORT_RING: 'ring/client.json' } });
  const json = async (...args: string[]) => jsonLines(succeeded(await cli(...args, '--json')))[0];
  const text = (path: string) => readFile(join(dir, path), 'utf8');
  const freeUrl = async () => `ws://127.0.0.1:${await ports.take()}`;
  const start = (folder: string) => {
    nodes.set(folder, new Running(['node', folder], { cwd: dir }));
    return nodes.get(folder)!.prints(/node\.ready/);
  };

  before(async () => {
    dir = await makeFolder();
    for (const party of FOUNDERS) await json('keygen', party, '--node', await freeUrl());
    ringId = (await json('init', 'ring', ...FOUNDERS.flatMap((party) => ['--member', `${party}/request.json`]))).ring;
  });
  after(async () => {
    await Promise.all([...nodes.values()].map((node) => node.stop('SIGKILL')));
    ports.release();
    await removeFolder(dir);
  });

  it('lets no secret travel', async () => {
    const { secretKey } = JSON.parse(await text('a/secret.json'));
    const travelling = ['a/request.json', ...(await readdir(join(dir, 'ring'))).map((name) => `ring/${name}`)];
    for (const path of travelling) expect(await text(path)).not.to.include(secretKey);
    expect(await text('ring/node-1.paper.json')).not.to.include('secret');
  });

  it("refuses another's paper, an altered one, and one of another ring", async () => {
    const paper = JSON.parse(await text('ring/node-1.paper.json'));
    await writeFile(join(dir, 'altered.json'), JSON.stringify({ ...paper, genesis: { ...paper.genesis, faults: 0 } }));
    expectFailure(await cli('accept', 'a', 'ring/node-2.paper.json'), 2, 'secret key');
    expectFailure(await cli('accept', 'a', 'altered.json'), 2, 'not the hash of the genesis');
    expectFailure(await cli('accept', 'a', 'ring/node-1.paper.json', '--ring-id', ZERO), 5, ringId);
  });

  it('runs once each founder has accepted its paper', async () => {
    for (const [at, party] of FOUNDERS.entries()) {
      expect(succeeded(await cli('accept', party, `ring/node-${at + 1}.paper.json`)).stdout).to.include(ringId);
    }
    await Promise.all(FOUNDERS.map(start));
    succeeded(await cli('put', 'colour', 'green'));
  });

  it('admits a client by its request', async () => {
    await json('keygen', 'reader');
    expectFailure(
      await cli('invite', 'wrong.json', '--request', 'reader/request.json', ...ADMIN),
      2,
      "client's request",
    );
    await json('grant', 'reader.paper.json', '--request', 'reader/request.json', '--read-only', ...ADMIN);
    const { file } = await json('accept', 'reader', 'reader.paper.json', '--ring-id', ringId);
    expect((await cli('get', 'colour', '--ring', file)).stdout).to.equal('green');
  });

  it('refuses to go below four members, or to remove a stranger', async () => {
    expectFailure(await cli('leave', 'a'), 2, 'at least 4 members');
    expectFailure(await cli('remove', ZERO.slice(0, 20), ...ADMIN), 2, 'no member');
  });

  it('turns away a node whose invitation was withdrawn', async () => {
    await json('invite', 'late', '--node', await freeUrl(), ...ADMIN);
    await json('revoke', 'late', ...ADMIN);
    expectFailure(await cli('node', 'late'), 5, /withdrawn|revoked/);
  });

  it('lets a node join by its request, and a founder leave', async () => {
    await json('keygen', 'e', '--node', await freeUrl());
    await json('invite', 'e.paper.json', '--request', 'e/request.json', ...ADMIN);
    await json('accept', 'e', 'e.paper.json');
    await start('e');
    const left = await json('leave', 'a');
    expect(await nodes.get('a')!.exited).to.equal(0);
    expect(await json('leave', 'a')).to.deep.equal(left);
  });

  it('removes a dead node by the start of its id, and writes only current addresses from then on', async () => {
    const { url } = await json('invite', 'f', '--node', await freeUrl(), ...ADMIN);
    await start('f');
    await nodes.get('b')!.stop('SIGKILL');
    const dead = JSON.parse(await text('b/request.json'));
    expect(await json('remove', dead.id.slice(0, 8), ...ADMIN)).to.include({ id: dead.id });
    await json('grant', 'new.json', '--timeout', '30s', ...ADMIN);
    expect(JSON.parse(await text('new.json')).seeds)
      .to.include(url)
      .and.not.include(dead.url);
    expect((await cli('get', 'colour', '--ring', 'new.json')).stdout).to.equal('green');
  });
});
