import { expect } from 'chai';
import { readFileSync, readdirSync } from 'node:fs';
import { posix } from 'node:path';

/** A folder imports only from the rows below its own. */
const LAYERS = [
  'bin',
  'bin/commands',
  'bin/database',
  'bin/dev',
  'bin/dashboard',
  'bin/status',
  'bin/shell',
  'actors',
  'actors/ring actors/consensus actors/recovery actors/queries',
  'actors/client actors/gateway',
  'actors/gateway/etcd',
  'actors/gateway/wire',
  'actors/transport',
  'actors/runtime',
  'storage/papers storage/backup storage/offline',
  'storage/level storage/identity',
  'storage/store storage/text',
  'lib/misbehaviour lib/recovery lib/client/backup',
  'lib/large lib/local',
  'lib/replica lib/client/files',
  'lib/agreement',
  'lib/seat lib/client',
  'lib/client/database',
  'lib/client/quorum lib/rows',
  'lib/database',
  'lib/net lib/protocol',
  'lib/net/chord',
  'lib/ring lib/tree',
  'lib/crypto lib/services',
  'lib/wire',
  'lib/base',
].map((row) => row.split(' '));

const A_NODES =
  /^(actors\/(node|ring|consensus|recovery|queries)|storage\/(level|store)|lib\/(seat|agreement|replica|recovery))\b/;

const ROOT = new URL('..', import.meta.url);
const folderOf = (file: string) => posix.dirname(file);
const filesIn = (folder) =>
  readdirSync(new URL(folder, ROOT), { recursive: true, encoding: 'utf8' })
    .map((name) => posix.join(folder, name.replaceAll('\\', '/')))
    .filter((file) => file.endsWith('.ts') && !file.includes('/dist/'));

/** Type imports and late ones too. */
function importsOf(file: string): string[] {
  const found = readFileSync(new URL(file, ROOT), 'utf8').matchAll(/(?:from |import\(?\s*)'(\.[^']*\.ts)'/g);
  return Array.from(found, ([, path]) => posix.join(posix.dirname(file), path!));
}

function reachedFrom(start: string, next: (from: string) => string[]): string[] {
  const reached = new Set(next(start));
  for (const each of reached) for (const further of next(each)) reached.add(further);
  return [...reached];
}

describe('the layers', () => {
  const source = ['bin', 'actors', 'storage', 'lib'].flatMap(filesIn);
  const rowOf = (file) => LAYERS.findIndex((row) => row.includes(posix.dirname(file)));

  it('have a place for each folder', () => {
    expect([...new Set(source.map(folderOf))]).to.have.members(LAYERS.flat());
  });

  it('import only downwards', () => {
    const upwards = source.flatMap((file) =>
      importsOf(file)
        .filter((other) => posix.dirname(other) !== posix.dirname(file) && rowOf(other) <= rowOf(file))
        .map((other) => `${file} imports ${other}`),
    );
    expect(upwards).to.deep.equal([]);
  });

  it("leave all that is a node's out of the client and the gateway", () => {
    const reached = ['actors/client', 'actors/gateway']
      .flatMap(filesIn)
      .flatMap((file) => reachedFrom(file, importsOf));
    expect(reached).to.include('lib/base/bytes.ts');
    expect([...new Set(reached.filter((file) => A_NODES.test(file)))]).to.deep.equal([]);
  });

  it('have no loop among the folders of the tests', () => {
    const files = filesIn('spec');
    const usedBy = (folder) =>
      files
        .filter((file) => posix.dirname(file) === folder)
        .flatMap((file) => importsOf(file).map(folderOf))
        .filter((other) => other !== folder && other.startsWith('spec'));
    const folders = [...new Set(files.map(folderOf))];
    expect(folders.filter((folder) => reachedFrom(folder, usedBy).includes(folder))).to.deep.equal([]);
  });

  it('have no loop among the files of the simulator', () => {
    const within = (file) => importsOf(file).filter((other) => other.startsWith('spec/sim/'));
    expect(filesIn('spec/sim').filter((file) => reachedFrom(file, within).includes(file))).to.deep.equal([]);
  });
});
