import { writeFile } from 'node:fs/promises';
import { request } from 'node:https';
import { join } from 'node:path';
import { expect } from 'chai';
import { Running, expectFailure, jsonLines, takeRow } from '../cluster/commands.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { run } from '../cluster/processes.ts';
import { privateAuthority } from '../support/certificates.ts';
import { b, http, jsonClient } from './clients.ts';
import { gatewayCommand, isInstalled } from './servers.ts';

const key = b('colour');

describe('ringfort gateway', () => {
  let ring: TestRing;
  let gateway: (Running & { url: string }) | undefined;
  before(async () => (ring = await startRing({ faults: 0 })));
  afterEach(() => gateway?.stop());
  after(() => ring?.stop());

  it('says why it does not start', async () => {
    const port = await ring.freePort();
    const { file } = await ring.grant('narrow', ['--prefix', 'other/']);
    const cases: [flags: string[], exit: number, words: string][] = [
      [['--listen', `0.0.0.0:${port}`], 2, '--client-ca, or pass --allow-anyone'],
      [['--listen', String(port)], 2, 'is not HOST:PORT'],
      [['--listen', new URL(ring.nodes[0].url).host], 2, 'the port is in use'],
      [['--client-ca', 'ca.pem'], 2, '--client-ca needs TLS'],
      [['--ring', file], 5, 'other/'],
    ];
    for (const [flags, exit, words] of cases)
      expectFailure(await ring.cli(['gateway', '--db', 'app', '--listen', `127.0.0.1:${port}`, ...flags]), exit, words);
    expectFailure(await ring.cli(['dev', '--gateway', `0.0.0.0:${port}`]), 2, 'on loopback');
  });

  it('has logs and metrics, and drains on SIGTERM', async () => {
    const metrics = `127.0.0.1:${await ring.freePort()}`;
    gateway = await gatewayCommand(ring, '--db', 'app', '--metrics', metrics);
    const client = jsonClient(gateway.url);
    const watch = client.stream('watch', [{ create_request: { key } }]);
    await Promise.all([
      watch.has(1),
      client.call('kv/put', { key }),
      http(`${gateway.url}/version`, undefined, { headers: { origin: 'null' } }),
    ]);
    const { text } = await http(`http://${metrics}/metrics`);
    const series = [
      'calls_total{method="etcdserverpb.KV/Put",api="json",code="OK"}',
      'refusals_total{reason="web_page"}',
      'watches',
      'ring_up',
    ];
    for (const each of series) expect(text).to.include(`ringfort_gateway_${each} 1\n`);
    if (isInstalled('promtool'))
      expect(await run(['promtool', 'check', 'metrics'], { input: text })).to.include({ code: 0, stderr: '' });

    expect(await gateway.stop('SIGTERM')).to.equal(0);
    expect(await watch.ended()).to.deep.equal({ code: 14, message: 'ringfort: the gateway is stopping' });
    expect(jsonLines(gateway).map(({ event }) => event)).to.include.members([
      'gateway.refused',
      'gateway.stopping',
      'gateway.stopped',
    ]);
  });

  it('takes a new certificate on SIGHUP', async () => {
    const [cert, keyFile] = ['cert.pem', 'key.pem'].map((name) => join(ring.dir, name));
    const renew = async () => {
      const authority = privateAuthority();
      const issued = authority.issue();
      await Promise.all([writeFile(cert, issued.cert), writeFile(keyFile, issued.key)]);
      return authority.ca;
    };
    await renew();
    gateway = await gatewayCommand(ring, '--db', 'app', '--tls-cert', cert, '--tls-key', keyFile);
    const ca = await renew();
    gateway.child.kill('SIGHUP');
    await gateway.prints(/tls.reloaded/);
    expect((await http(`${gateway.url}/health`, undefined, { ca }, request as any)).text).to.equal('{"health":"true"}');
  });

  it('is loaded by no other command', async () => {
    const { stderr } = await ring.cli(['status'], { env: { NODE_DEBUG: 'module' } });
    expect(stderr)
      .to.include('node_modules/ws/')
      .and.not.to.match(/protobufjs|http2/);
  });

  it('runs within dev, on the database "default"', async () => {
    const ports = new Ports();
    const [own, , first] = await takeRow(ports, 6);
    const flags = ['--nodes', '4', '--port', String(first), '--gateway', `127.0.0.1:${own}`];
    const dev = new Running(['dev', ...flags], { cwd: ring.dir });
    try {
      const [, url] = await dev.prints(/etcdctl --endpoints (\S+) put/);
      await jsonClient(url).call('kv/put', { key, value: b('green') });
      expect((await ring.cli(['get', 'colour', '--db', 'default', '--ring', '.ringfort/client.json'])).stdout).to.equal(
        'green',
      );
    } finally {
      expect(await dev.stop().finally(() => ports.release())).to.equal(0);
    }
  });
});
