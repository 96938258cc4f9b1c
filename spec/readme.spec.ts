import { mkdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { Running, takeRow } from './cluster/commands.ts';
import { succeeded } from './cluster/harness.ts';
import { Ports } from './cluster/ports.ts';
import { makeFolder, removeFolder, run } from './cluster/processes.ts';

const CHECKOUT = fileURLToPath(new URL('..', import.meta.url));
const readme = await readFile(join(CHECKOUT, 'README.md'), 'utf8');
const { scripts } = JSON.parse(await readFile(join(CHECKOUT, 'package.json'), 'utf8'));
const block = (language: string) => new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, 's').exec(readme)![1];

describe("the README's examples", () => {
  const ports = new Ports();
  let dir: string;
  let dev: Running;
  const options = () => ({ cwd: dir, env: { RINGFORT_RING: undefined } });

  // A folder that stands in for the checkout, so that no ring is left in the real one.
  before(async () => {
    dir = await makeFolder();
    await mkdir(join(dir, 'node_modules'));
    await symlink(CHECKOUT, join(dir, 'node_modules', 'ringfort'));
    await symlink(join(CHECKOUT, 'dist'), join(dir, 'dist'));
    const [, port] = await takeRow(ports, 6);
    dev = new Running(['--port', String(port)], options(), scripts.start.split(' '));
    await dev.prints(/put colour/);
  });
  after(async () => {
    await dev?.stop();
    ports.release();
    await removeFolder(dir);
  });

  it('print what it shows, in a terminal', async () => {
    const lines = block('console').trim().split('\n');
    const typed = lines.filter((line) => line.startsWith('$ ')).map((line) => line.slice(2));
    const { stdout } = succeeded(await run(['bash', '-O', 'expand_aliases', '-ec', typed.join('\n')], options()));
    expect(stdout.trim().split('\n')).to.deep.equal(lines.filter((line) => !line.startsWith('$ ')));
  });

  it('print what it shows, in a program', async () => {
    await writeFile(join(dir, 'example.mjs'), block('js'));
    expect(succeeded(await run([process.execPath, 'example.mjs'], options())).stdout).to.equal(block('text'));
  });
});
