import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import { until } from '../support/until.ts';
import { Ports } from './ports.ts';
import { launch } from './processes.ts';

describe('the harness', () => {
  it('leaves no process or folder behind when the test run is killed, not even a paused process', async () => {
    const run = `
      import { launch, makeFolder } from '${new URL('processes.ts', import.meta.url).href}';
      const server = 'net.createServer().listen(0, "127.0.0.1", function () { console.log(this.address().port) })';
      const child = launch([process.execPath, '--eval', server]);
      const folder = await makeFolder();
      child.stdout.once('data', (port) => console.log(JSON.stringify({ pid: child.pid, port: Number(port), folder })));
    `;
    const runner = launch([process.execPath, '--import=tsx', '--input-type=module', '--eval', run]);
    const [line] = await once(createInterface({ input: runner.stdout }), 'line');
    const { pid, port, folder } = JSON.parse(line);
    // The connection ends with the process, whereas its pid lingers until some parent asks after it.
    const connection = connect(port, '127.0.0.1').resume();
    await once(connection, 'connect');
    connection.on('error', () => undefined);
    process.kill(pid, 'SIGSTOP');
    expect(existsSync(folder)).to.equal(true);

    runner.kill('SIGKILL');

    await until('the paused process is gone', () => connection.destroyed);
    await until('the folder is gone', () => !existsSync(folder));
  });

  it('never gives two runs the same port, though nothing listens on it', async () => {
    const runs = Array.from({ length: 40 }, () => new Ports());
    const taken = await Promise.all(runs.map((ports) => ports.take()));
    runs.forEach((ports) => ports.release());

    expect(new Set(taken).size).to.equal(40);
    expect(Math.max(...taken)).to.be.below(32_768);
  });
});
