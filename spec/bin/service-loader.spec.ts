import { mkdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expectFailure } from '../cluster/commands.ts';
import { makeFolder, removeFolder, ringfort } from '../cluster/processes.ts';

const definition = (name: string) => `({ name: '${name}', initial: () => 0, updates: {}, queries: {} })`;
const MODULES = {
  'plain.js': `import { defineService } from 'ringfort';\nexport default defineService${definition('plain')};`,
  'indirect.mjs': `export { default } from './plain.js';`,
  'compiled.js': `"use strict";
    Object.defineProperty(exports, "__esModule", { value: true });
    const ringfort_1 = require("ringfort");
    exports.default = (0, ringfort_1.defineService)${definition('compiled')};`,
  'common.cjs': `module.exports = require('ringfort').defineService${definition('common')};`,
};

describe("a service's module", () => {
  let dir: string;

  beforeEach(async () => {
    dir = await makeFolder();
    for (const [name, text] of Object.entries(MODULES)) await writeFile(join(dir, name), text);
  });
  afterEach(() => removeFolder(dir));

  /** A node loads its services first, so a complaint about its folder shows that they loaded. */
  const start = (...files: string[]) =>
    ringfort(['node', 'nowhere', ...files.flatMap((file) => ['--service', file])], { cwd: dir });

  it('loads, as ESM or CommonJS, where the package is not installed', async () => {
    expectFailure(await start(...Object.keys(MODULES)), 2, 'no such folder');
  });

  it('loads where it is installed', async () => {
    await mkdir(join(dir, 'node_modules'));
    await symlink(fileURLToPath(new URL('../..', import.meta.url)), join(dir, 'node_modules/ringfort'));
    expectFailure(await start(...Object.keys(MODULES)), 2, 'no such folder');
  });

  it('fails the command if it never finishes loading', async () => {
    await mkdir(join(dir, 'node_modules'));
    await symlink(fileURLToPath(new URL('../..', import.meta.url)), join(dir, 'node_modules/ringfort'));
    await writeFile(join(dir, 'stuck.mjs'), 'await new Promise(() => {});');
    expectFailure(await start('stuck.mjs'), 6, 'never came');
  });

  it("gets the command's own classes from the package", async () => {
    const thrower = `import { RingfortError } from 'ringfort';
      process.nextTick(() => { throw new RingfortError('DENIED', 'known by its class'); });
      await new Promise((resolve) => setImmediate(resolve));`;
    await writeFile(join(dir, 'thrower.mjs'), thrower);
    expectFailure(await start('thrower.mjs'), 5, 'known by its class');
  });

  it('is told how to be named if its package says that it is of the other kind', async () => {
    await writeFile(join(dir, 'package.json'), '{ "type": "module" }');
    expectFailure(await start('compiled.js'), 2, 'name it .cjs');
  });
});
