import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect } from 'chai';
import { Running, expectFailure, jsonLines, takeRow } from '../cluster/commands.ts';
import { succeeded } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { makeFolder, removeFolder, ringfort } from '../cluster/processes.ts';
import { until } from '../support/until.ts';

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** Each is free once its node has gone. A pid is not, until someone reaps it. */
async function isListening(port: number): Promise<boolean> {
  return fetch(`http://127.0.0.1:${port}/healthz`).then(
    () => true,
    () => false,
  );
}

describe('ringfort dev', () => {
  const ports = new Ports();
  let dir: string;
  let dev: Running;
  /** The dashboard's, and then the nodes'. */
  let row: number[];

  const options = () => ({ cwd: dir, env: { RINGFORT_RING: undefined } });
  const cli = (...args: string[]) => ringfort(args, options());
  const pids = () => [...dev.stdout.matchAll(/pid (\d+)/g)].map(([, pid]) => Number(pid));
  const press = async (order: object) => {
    const origin = `http://127.0.0.1:${row[0]}`;
    const request = {
      method: 'POST',
      headers: { origin, 'content-type': 'application/json' },
      body: JSON.stringify(order),
    };
    await until('the dashboard takes the order', async () => (await fetch(`${origin}/control`, request)).ok);
  };
  const takePort = async (port: number) => {
    const server = createServer().listen(port, '127.0.0.1');
    await once(server, 'listening');
    return server;
  };

  before(async () => {
    dir = await makeFolder();
    row = await takeRow(ports, 6);
  });
  after(async () => {
    await dev?.stop();
    ports.release();
    await removeFolder(dir);
  });

  it('founds nothing on a port that is taken', async () => {
    const squatter = await takePort(row[2]);
    const refused = await cli('dev', '--port', String(row[1])).finally(() => squatter.close());
    expectFailure(refused, 2, `port ${row[2]} is not free`);
  });

  it('starts a process for each node, and says what to type', async () => {
    dev = new Running(['dev', '--nodes', '4', '--port', String(row[1])], options());
    await dev.prints(/put colour green[^]*Dashboard: http/);
    expect(pids().filter(isAlive)).to.have.length(4);
    succeeded(await cli('put', 'colour', 'green'));
  });

  it('starts a killed node again, and shows it recover', async () => {
    process.kill(pids()[0], 'SIGKILL');
    succeeded(await cli('put', 'colour', 'red'));
    await dev.prints(/node-1 was killed by SIGKILL[^]*node-1 started again as pid[^]*node-1 .*ready/i);
    expect(await readFile(join(dir, '.ringfort/node-1/node.log'), 'utf8')).to.include('"node.ready"');
  });

  it('refuses a second dev on the same folder', async () => {
    const second = await cli('dev');
    expectFailure(second, 2, 'is already running');
    expect(second.stdout).to.equal('');
    expect((await cli('get', 'colour')).stdout).to.equal('red');
  });

  it('adds and restarts nodes from the dashboard', async () => {
    await press({ action: 'add' });
    await dev.prints(/node-5 was added[^]*node-5 .*ready/i);
    const [{ nodes }] = jsonLines(await cli('status', '--json'));
    await press({ action: 'restart', node: nodes.find(({ address }: any) => address.endsWith(row[2])).id });
    await dev.prints(/node-2 started again/);
  });

  it('stops every node on Ctrl-C', async () => {
    expect(await dev.stop('SIGINT')).to.equal(0);
    expect(pids().filter(isAlive)).to.deep.equal([]);
  });

  it('reopens with its data and the added node, also without the dashboard', async () => {
    const squatter = await takePort(row[0]);
    dev = new Running(['dev'], options());
    await dev.prints(/Reopened.*5 nodes[^]*The ring is ready/).finally(() => squatter.close());
    expect(dev.stderr).to.include('without the dashboard');
    expect((await cli('get', 'colour')).stdout).to.equal('red');
  });

  it('leaves no node behind when it is killed', async () => {
    expect(await Promise.all(row.slice(1).map(isListening))).not.to.include(false);
    await dev.stop('SIGKILL');
    await until('the nodes are gone', async () => !(await Promise.all(row.slice(1).map(isListening))).includes(true));
  });
});
