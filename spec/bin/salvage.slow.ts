import { readFile, readdir, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { sha256 } from '../../lib/crypto/hash.ts';
import { COUNTER, expectFailure, jsonLines } from '../cluster/commands.ts';
import { startRing, succeeded } from '../cluster/harness.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';

async function fingerprint(folder: string): Promise<string[]> {
  const describe = async (name: string) => {
    const facts = await stat(join(folder, name));
    return `${name} ${facts.mode} ${facts.isFile() ? sha256(await readFile(join(folder, name))) : ''}`;
  };
  return Promise.all((await readdir(folder, { recursive: true })).sort().map(describe));
}

describe('when the quorum is lost for good', () => {
  it('carries every acknowledged update from two of four stores to a new ring', async () => {
    const counter = (await import(COUNTER)).default;
    const content = noise(3 * 1024 * 1024);
    const ring = await startRing({ nodeArgs: ['--service', COUNTER] });
    await writeFile(join(ring.dir, 'in'), content);
    succeeded(await ring.cli(['file', 'put', 'report', 'in']));
    await ring.client.database('config').put('first', '');
    await ring.client.put('gone', 'soon');
    await ring.client.delete('gone');
    await (ring.client.service(counter, 'visits') as any).add(41);
    expectFailure(await ring.cli(['salvage', 'backup.jsonl', 'node-1']), 2, 'a running node');

    const acknowledged = Array<number>(32).fill(0);
    const writers = acknowledged.map(async (_, at) => {
      for (;;) acknowledged[at] = (await ring.client.put(`k${at}`, String(acknowledged[at] + 1))).version;
    });
    let revision = 0;
    const filling = async () => {
      for (;;) ({ revision } = await ring.client.database('config').put(`row-${revision}`, noise(3000)));
    };
    const stopped = Promise.allSettled([...writers, filling()]);
    await until('every key is written a few times', () => [...acknowledged, revision].every((version) => version > 3));
    await ring.nodes.killAll();
    await ring.client.close();
    await stopped;
    for (const { folder } of ring.nodes.slice(2)) await rm(join(folder, 'data'), { recursive: true });

    const before = await fingerprint(ring.nodes[0].folder);
    expectFailure(await ring.cli(['salvage', 'node-1/node.json', 'node-1']), 2, 'is inside node-1');
    expect(succeeded(await ring.cli(['inspect', 'node-1'])).stdout).to.match(/^database +entity.*\nconfig /m);
    const alone = await ring.cli(['salvage', '-', 'node-1', './node-1']);
    expect(alone.stderr).to.include('1 of its 4 seats').and.include('may be stale');
    expect(alone.code).to.equal(6);
    const [result] = jsonLines(
      succeeded(await ring.cli(['salvage', 'backup.jsonl', 'node-1', 'node-2', 'node-3', '--json'])),
    );
    expect(result).to.include({ keys: 32, files: 1, entities: 1, databases: 1, leftOut: 0, doubtful: 0 });
    expect(result.ranges.map(({ seats, risk }: any) => [seats, risk])).to.deep.equal([[2, 'trusted']]);
    expect(await fingerprint(ring.nodes[0].folder)).to.deep.equal(before);

    const fresh = await startRing({ nodeArgs: ['--service', COUNTER] });
    succeeded(await fresh.cli(['import', join(ring.dir, 'backup.jsonl')]));
    for (const [at, version] of acknowledged.entries()) {
      expect(Number(String((await fresh.client.get(`k${at}`))!.value))).to.be.within(version, version + 1);
    }
    expect((await fresh.client.database('config').info()).keys).to.be.within(revision - 1, revision);
    expect(await fresh.client.get('gone')).to.equal(undefined);
    expect(await (fresh.client.service(counter, 'visits') as any).add(1)).to.equal(42);
    expect((await fresh.cli(['file', 'get', 'report', '-'])).bytes.equals(content)).to.equal(true);
  });
});
