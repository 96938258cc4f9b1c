import { spawnSync } from 'node:child_process';
import { cp, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { Running, takeRow } from '../cluster/commands.ts';
import { succeeded } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { makeFolder, removeFolder, run } from '../cluster/processes.ts';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const TSC = fileURLToPath(new URL('bin/tsc', import.meta.resolve('typescript/package.json')));
const SOURCES = [
  'actors',
  'bin',
  'docs',
  'lib',
  'storage',
  '.gitignore',
  '.npmrc',
  'package.json',
  'package-lock.json',
  'tsconfig.json',
];

const CONSUMER = `
import { RingfortError, connect, defineService, startNode } from 'ringfort';

const counter = defineService({
  name: 'counter',
  initial: () => 0,
  updates: { add: (state, by: number) => ({ state: state + by, result: state + by }) },
  queries: { value: (state) => state },
});
const ring = await connect('.ringfort/client.json', { timeout: 60_000 });
const { add } = ring.service(counter, 'visits');
// These lines compile only if the types are there, and are not \`any\`.
type Is<Type, Expected> = 0 extends 1 & Type ? false : Type extends Expected ? true : false;
const typed: [Is<Parameters<typeof add>[0], number>, Is<Awaited<ReturnType<typeof add>>, number>] = [true, true];

const found = await ring.get('colour');
const refusal = await ring.put('colour', 'red', { ifVersion: 0 }).catch((error: unknown) => error);
console.log(new TextDecoder().decode(found?.value), refusal instanceof RingfortError && refusal.code, typeof startNode, ...typed);
await ring.close();
`;

describe('the package, installed outside the checkout', function () {
  this.timeout(300_000);
  const ports = new Ports();
  let dir: string;

  // What npm tells a script about this checkout must not reach the installs.
  const env = Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^npm_(package|lifecycle|config_local_prefix)/.test(name))
      .map((name) => [name, undefined]),
  );
  const inFolder = async (cwd: string, ...command: string[]) => {
    // Not `run`, whose deadline is too short for an install on a loaded machine.
    const running = new Running([], { cwd, env }, command);
    expect(await running.exited, running.stdout + running.stderr).to.equal(0);
    return running.stdout;
  };

  async function installAndUse(name: string, source: string): Promise<void> {
    const cwd = join(dir, name);
    await mkdir(cwd);
    await writeFile(join(cwd, 'package.json'), '{ "type": "module", "private": true }');
    await inFolder(cwd, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', source);
    await writeFile(join(cwd, 'main.ts'), CONSUMER);
    await inFolder(cwd, process.execPath, TSC, '--strict', '--module', 'nodenext', '--target', 'es2022', 'main.ts');

    const command = join(cwd, 'node_modules/.bin/ringfort');
    const [, port] = await takeRow(ports, 5);
    const dev = new Running(['dev', '--nodes', '4', '--port', String(port)], { cwd }, [command]);
    try {
      const [, pid] = await dev.prints(/kill -9 (\d+)[^]*Dashboard: /);
      await inFolder(cwd, command, 'put', 'colour', 'green', '--ring', '.ringfort/client.json');
      process.kill(Number(pid), 'SIGKILL');
      expect(await inFolder(cwd, process.execPath, 'main.js')).to.equal('green VERSION_MISMATCH function true true\n');
    } finally {
      await dev.stop();
    }
  }

  before(async () => (dir = await makeFolder()));
  after(async () => {
    ports.release();
    await removeFolder(dir);
  });

  it('works from npm pack', async () => {
    // Packing runs `prepare`, which would rebuild dist/ under the other tests: so pack a copy, with nothing to run.
    const copy = join(dir, 'copy');
    for (const name of [...SOURCES, 'dist']) await cp(join(CHECKOUT, name), join(copy, name), { recursive: true });
    await inFolder(copy, 'npm', 'pkg', 'delete', 'scripts.prepare');
    const [{ filename, files }] = JSON.parse(await inFolder(copy, 'npm', 'pack', '--json'));
    expect(files.map(({ path }: any) => path.split('/')[0])).not.to.include('lib');
    expect(files.map(({ path }: any) => path))
      .to.include.members(['dist/bundle.cjs', 'dist/bundle-licences.txt'])
      .and.not.include('dist/bin/bundle.js')
      .and.not.include('dist/bundle.cache');
    await installAndUse('packed', join(copy, filename));
  });

  it('works from a git URL', async () => {
    const repository = join(dir, 'repository');
    for (const name of SOURCES) await cp(join(CHECKOUT, name), join(repository, name), { recursive: true });
    const git = ['git', '-c', 'user.name=Test', '-c', 'user.email=test@example.org', '-c', 'commit.gpgsign=false'];
    for (const step of [['init'], ['add', '.'], ['commit', '--no-verify', '-m', 'All']])
      await inFolder(repository, ...git, ...step);
    await installAndUse('cloned', `git+${pathToFileURL(repository).href}`);
  });
});

if (spawnSync('systemd-analyze', ['--version']).status === 0) {
  describe('the systemd units', () => {
    it('pass systemd-analyze verify without a warning', async () => {
      for (const unit of ['ringfort.service', 'ringfort-gateway.service']) {
        const { stdout, stderr } = succeeded(await run(['systemd-analyze', 'verify', join(CHECKOUT, 'docs', unit)]));
        expect(stdout + stderr).not.to.include(unit);
      }
    });
  });
}
