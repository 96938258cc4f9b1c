import { cp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { makeFolder, removeFolder, run } from '../cluster/processes.ts';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const FILES = ['package.json', 'dist/bundle.cjs', 'dist/bundle.cache', 'dist/bin/ringfort.js', 'dist/bin/bundled.js'];

describe("the bundle's compiled form", () => {
  let dir: string;

  beforeEach(async () => {
    dir = await makeFolder();
    for (const name of FILES) await cp(join(CHECKOUT, name), join(dir, name));
    await symlink(join(CHECKOUT, 'node_modules'), join(dir, 'node_modules'));
  });
  afterEach(() => removeFolder(dir));

  const say = async (...words: string[]) => {
    const { stdout, stderr } = await run([process.execPath, join(dir, 'dist/bin/ringfort.js'), ...words]);
    return stdout + stderr;
  };
  const change = async (name: string, edit: (bytes: Buffer) => Buffer | string) =>
    writeFile(join(dir, name), edit(await readFile(join(dir, name))));

  it('is not needed', async () => {
    await rm(join(dir, 'dist/bundle.cache'));
    expect(await say('--help')).to.include('Exit codes');
  });

  it('is passed over when it is damaged', async () => {
    await change('dist/bundle.cache', (bytes) => bytes.fill(0xff, 1000));
    expect(await say('--help')).to.include('Exit codes');
  });

  it('is passed over when the bundle has changed, though not in length', async () => {
    await change('dist/bundle.cjs', (bytes) => String(bytes).replace('exports.command =', 'exports.commanD ='));
    expect(await say('--help')).to.include('command is not a function');
  });
});
