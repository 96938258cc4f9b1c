import { expect } from 'chai';
import { short } from '../../../lib/base/bytes.ts';
import { Running } from '../../cluster/commands.ts';
import { TestRing, succeeded } from '../../cluster/harness.ts';
import { RINGFORT } from '../../cluster/processes.ts';
import { until } from '../../support/until.ts';

const AS_A_TERMINAL = ['--import', 'data:text/javascript,process.stdout.isTTY=true'];

describe('the status and dashboard commands', () => {
  const running: Running[] = [];

  function start(ring: TestRing, args: string[], flags: string[] = []) {
    const command = new Running([...args, '--ring', ring.clientFile], { env: { TERM: 'xterm' } }, [
      process.execPath,
      ...flags,
      RINGFORT,
    ]);
    running.push(command);
    return command;
  }

  afterEach(() => Promise.all(running.splice(0).map((command) => command.stop())));

  it('follow a ring from before it starts until after it has died', async () => {
    const ring = await TestRing.create();
    const watch = ['status', '--watch', '--timeout', '2s'];
    const lines = start(ring, watch);
    const json = start(ring, [...watch, '--json']);
    const screen = start(ring, watch, AS_A_TERMINAL);
    await lines.prints(/^\S+Z The ring does not answer/);
    await until('the JSON watch complains', () => json.stderr.includes('does not answer'));

    await ring.start();
    const dashboard = start(ring, ['dashboard', '--port', '0', '--json', '--timeout', '45s']);
    await lines.prints(/answers again[^]*can take 1 more failure/);
    await json.prints(/"settled":true/);
    await screen.prints(/All 4 nodes are up/);
    // On a loaded machine, a slow node counts as down for a moment.
    const printed = (args: string[], text: string) =>
      until(`status prints ${text}`, async () => {
        const { stdout } = succeeded(await ring.cli(args));
        return stdout.includes(text) && stdout;
      });
    const [table, once] = await Promise.all([
      printed(['status'], 'The weakest range can take 1 more failure.'),
      printed(['status', '--json'], '"settled":true'),
    ]);
    for (const { id, url } of ring.nodes) expect(table).to.match(new RegExp(`^${short(id)} .* ${url} .* ready$`, 'm'));
    expect(JSON.parse(once)).to.deep.equal(await ring.settled());

    const { url } = JSON.parse((await dashboard.prints(/.*\n/))[0]);
    const headers = { origin: url, 'content-type': 'application/json' };
    const post = (path: string, body: object) =>
      fetch(url + path, { method: 'POST', headers, body: JSON.stringify(body) });
    await until('the dashboard shows a node', async () =>
      (await (await post('/view', { key: '' })).text()).includes(ring.nodes[0].id),
    );
    expect(await post('/control', { action: 'kill', node: ring.nodes[0].id })).to.have.property('status', 404);

    await ring.nodes[0].kill();
    await lines.prints(new RegExp(`Node ${short(ring.nodes[0].id)} is down`));
    await json.prints(/"settled":true[^]*"up":false/);
    await ring.nodes.killAll();
    await screen.prints(/All 4 nodes are up[^]*(does not answer|0 of 4 nodes)/);

    expect(await Promise.all(running.map((command) => command.stop()))).to.deep.equal([0, 0, 0, 0]);
    for (const line of json.stdout.trimEnd().split('\n')) expect(JSON.parse(line).nodes).to.have.length(4);
    expect(screen.stdout).to.include('\x1b[H');
    expect(lines.stdout).not.to.include('\x1b');
  });
});
