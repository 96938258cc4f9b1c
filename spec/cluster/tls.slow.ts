import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect as openTls } from 'node:tls';
import { expect } from 'chai';
import { privateAuthority } from '../support/certificates.ts';
import { until } from '../support/until.ts';
import { expectFailure } from './commands.ts';
import { TestRing, succeeded, type NodeProcess } from './harness.ts';

describe('a ring on TLS', () => {
  const authority = privateAuthority({ days: 365 });
  const other = privateAuthority({ days: 365, name: 'other' });
  let ring: TestRing;
  let caFile: string;

  function install({ folder }: NodeProcess, files: { cert?: string; key?: string; ca?: string }) {
    for (const [name, pem] of Object.entries(files)) writeFileSync(join(folder, `${name}.pem`), pem);
  }

  async function start(node: NodeProcess) {
    node.spawn({ args: ['cert', 'key', 'ca'].flatMap((name) => [`--tls-${name}`, join(node.folder, `${name}.pem`)]) });
    await node.waitForLog('node.ready');
  }

  function reload(node: NodeProcess, outcome: string) {
    node.logs = [];
    node.hangUp();
    return node.waitForLog(outcome);
  }

  async function shownBy({ url }: NodeProcess) {
    const socket = openTls({ host: '127.0.0.1', port: Number(new URL(url).port), ca: [authority.ca, other.ca] });
    await once(socket, 'secureConnect');
    const { fingerprint } = socket.getPeerCertificate();
    socket.destroy();
    return fingerprint;
  }

  before(async () => {
    ring = await TestRing.create();
    caFile = join(ring.dir, 'ca.pem');
    writeFileSync(caFile, authority.ca);
    for (const file of [ring.clientFile, ...ring.nodes.map(({ folder }) => join(folder, 'node.json'))]) {
      writeFileSync(file, readFileSync(file, 'utf8').replaceAll('ws://', 'wss://'));
    }
    for (const node of ring.nodes) install(node, { ...authority.issue({ days: 90 }), ca: authority.ca });
    await Promise.all(ring.nodes.map(start));
  });
  after(() => ring.stop());

  it('tells a command without the CA which flag it lacks', async () => {
    for (const args of [['status'], ['get', 'colour']]) {
      const finished = await ring.cli(args);
      expectFailure(finished, 4, '--tls-ca');
      expect(finished.stderr).to.not.match(/start the ring|nodes run/);
    }
  });

  it('is still trusted through NODE_EXTRA_CA_CERTS when --tls-ca names another authority', async () => {
    const otherFile = join(ring.dir, 'other.pem');
    writeFileSync(otherFile, other.ca);
    succeeded(await ring.cli(['status', '--tls-ca', otherFile], { env: { NODE_EXTRA_CA_CERTS: caFile } }));
  });

  it('takes a new certificate on SIGHUP, and keeps it when later files are bad', async () => {
    const [node] = ring.nodes;
    expect(node.logs.filter(({ event }) => event?.startsWith('tls.'))).to.deep.equal([]);
    const good = { ...authority.issue({ days: 90 }), ca: authority.ca };
    install(node, good);
    await reload(node, 'tls.reloaded');

    for (const spoil of [
      () => install(node, { cert: authority.issue().cert }),
      () => install(node, authority.issue({ days: -1 })),
      () => install(node, authority.issue({ from: 1, days: 90 })),
      () => install(node, authority.issue({ ip: '127.0.0.2' })),
      () => install(node, { cert: '' }),
      () => install(node, { ...authority.issue(), ca: authority.ca + other.ca.slice(0, 100) }),
      () => rmSync(join(node.folder, 'key.pem')),
    ]) {
      spoil();
      await reload(node, 'tls.reload_failed');
      expect(await shownBy(node)).to.equal(new X509Certificate(good.cert).fingerprint);
      install(node, good);
    }
  });

  it('warns ahead of an expiry and when it comes, and status and the peers give the reason', async () => {
    const [node, peer] = ring.nodes;
    install(node, authority.issue({ days: 3 }));
    await reload(node, 'tls.expiring');
    await node.stop();
    install(node, authority.issue({ days: 4 / 86_400 }));
    await start(node);
    await node.waitForLog('tls.expired');
    expect((await ring.cli(['status', '--tls-ca', caFile])).stdout).to.match(
      /is down: its TLS certificate has expired/,
    );
    await peer.stop();
    await start(peer);
    await peer.waitForLog('peer.unreachable', ({ msg }) => msg.includes('certificate has expired'));
  });

  it('warns at the start of a certificate that is not valid yet, and is mended by a reload', async () => {
    const [node] = ring.nodes;
    await node.stop();
    install(node, authority.issue({ from: 1, days: 90 }));
    await start(node);
    expect(node.logged('tls.not_yet_valid')).to.have.length(1);
    const client = await ring.connect({ ca: authority.ca });
    const seen = async () => (await client.status()).nodes.find(({ id }) => id === node.id)!;
    await until('status gives the reason', async () => (await seen()).reason?.includes('not yet valid'));

    install(node, authority.issue({ days: 90 }));
    await reload(node, 'tls.reloaded');
    await until('it is reached', async () => (await seen()).up);
    expect(await seen()).to.not.have.property('reason');
  });

  it('dials with the CA that it has reloaded', async () => {
    const [node, ...peers] = ring.nodes;
    await Promise.all(peers.map((peer) => peer.stop()));
    // They trust only the new authority, so no link opens unless the node dials.
    install(peers[0], { ...other.issue({ days: 90 }), ca: other.ca });
    install(peers[1], { ...other.issue({ days: 90 }), ca: other.ca });
    install(node, { ca: authority.ca + other.ca });
    await reload(node, 'tls.reloaded');
    await Promise.all(peers.slice(0, 2).map(start));
  });
});
