import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { expectFailure } from '../cluster/commands.ts';
import { succeeded } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { makeFolder, removeFolder, ringfort } from '../cluster/processes.ts';

describe('the command, with no ring running', () => {
  const ports = new Ports();
  let dir: string;
  let founders: string[];
  const cli = (...args: string[]) => ringfort(args, { cwd: dir, env: { RINGFORT_RING: undefined } });

  before(async () => {
    dir = await makeFolder();
    founders = [];
    while (founders.length < 8) founders.push('--node', `ws://127.0.0.1:${await ports.take()}`);
    succeeded(await cli('init', 'ring', ...founders));
  });
  after(async () => {
    ports.release();
    await removeFolder(dir);
  });

  it("prints the package's version", async () => {
    const { version } = JSON.parse(await readFile(new URL('../../package.json', import.meta.url), 'utf8'));
    expect(await cli('--version')).to.include({ code: 0, stdout: `${version}\n` });
  });

  it('has examples for every command, and the reference names each with all its flags', async () => {
    const reference = await readFile(new URL('../../docs/cli.md', import.meta.url), 'utf8');
    const overview = succeeded(await cli('--help')).stdout.split('Examples:')[0];
    const commands = [...overview.matchAll(/^ {2}(?!help)([a-z]+)/gm)].map(([, name]) => name);
    expect(commands).to.include.members(['dev', 'put', 'import']);
    const check = async (command: string) => {
      const { stdout } = succeeded(await cli(...command.split(' '), '--help'));
      expect(stdout.split('Examples:')[1]).to.include(`ringfort ${command}`);
      expect(reference).to.include(`\`${command}`);
      for (const [, flag] of stdout.matchAll(/^ {2}(--[\w-]+)/gm)) expect(reference).to.include(flag);
    };
    await Promise.all([...commands, 'file put', 'file get', 'file log', 'file list', 'db configure'].map(check));
  });

  it('names the cause of bad usage, and exits with 2', async () => {
    await writeFile(join(dir, 'torn.json'), '{"format": "ringfort-client",');
    await writeFile(join(dir, 'plain.mjs'), 'export default { name: "plain" };');
    const cases: [string[], string][] = [
      [['gte', 'a'], 'Did you mean get'],
      [['get'], "missing required argument 'key'"],
      [['get', 'a', 'b'], 'too many arguments'],
      [['get', 'a', '--timeout', '5'], 'such as 500ms'],
      [['put', 'a', 'b', '--if-version', '1.5'], 'whole number'],
      [['get', 'a', '--seed', 'localhost'], 'ws://HOST:PORT'],
      [['put', 'a', '-x'], 'ringfort put -- KEY -x'],
      [['get', 'a'], 'no client file at .ringfort/client.json'],
      [['get', 'a', '--ring', 'torn.json'], 'not valid JSON'],
      [['get', 'a', '--ring', 'ring/client.json', '--tls-ca', 'torn.json'], 'not a PEM file'],
      [['file', 'put', 'a', 'ring'], 'this is a folder'],
      [['init', 'small', ...founders.slice(2)], 'at least 4 nodes'],
      [['node', 'nowhere'], 'no such folder'],
      [['node', 'ring/node-1', '--advertise', 'ws://0.0.0.0:7400'], 'wildcard'],
      [['node', 'ring/node-1', '--tls-cert', 'cert.pem'], 'go together'],
      [['node', 'ring/node-1', '--service', 'plain.mjs'], 'needs an initial()'],
      [['remove', 'node-1', '--admin', 'ring/admin.json'], "not a node's id"],
    ];
    await Promise.all(cases.map(async ([args, words]) => expectFailure(await cli(...args), 2, words)));
  });

  it('keeps secrets to their owner, and never overwrites them', async () => {
    const admin = await readFile(join(dir, 'ring/admin.json'), 'utf8');
    expectFailure(await cli('init', 'ring', ...founders), 2, 'never overwritten');
    expect(await readFile(join(dir, 'ring/admin.json'), 'utf8')).to.equal(admin);
    for (const file of ['admin.json', 'client.json', 'node-4/node.json']) {
      expect((await stat(join(dir, 'ring', file))).mode & 0o777).to.equal(0o600);
    }
  });

  it('exits with 4 when nobody answers', async () => {
    expectFailure(await cli('put', 'a', 'b', '--ring', 'ring/client.json', '--timeout', '200ms'), 4, '--seed');
  });

  it('invites and grants all the same, for the admin only', async () => {
    const admin = ['--admin', 'ring/admin.json', '--timeout', '200ms'];
    succeeded(await cli('invite', 'new', '--node', `ws://127.0.0.1:${await ports.take()}`, ...admin));
    succeeded(await cli('grant', 'reader.json', '--read-only', ...admin));
    for (const file of ['new/node.json', 'reader.json']) {
      expect(founders).to.include.members(JSON.parse(await readFile(join(dir, file), 'utf8')).seeds);
    }
    expectFailure(await cli('grant', 'more.json', '--admin', 'reader.json'), 5, 'not an admin file');
  });
});
