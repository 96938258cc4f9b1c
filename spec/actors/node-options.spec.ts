import { expect } from 'chai';
import { settle } from '../../actors/node-options.ts';
import { defineService } from '../../lib/services/define.ts';
import { privateAuthority } from '../support/certificates.ts';

describe("a node's options", () => {
  const tls = privateAuthority().issue();
  const service = defineService({ name: 'counter', initial: () => 0, updates: {}, queries: {} });
  const settled = (options: any) => settle(options, { url: 'ws://127.0.0.1:7400', seeds: ['ws://a:1', 'ws://b:1'] });

  it('listens at the advertised address unless told otherwise', () => {
    expect(settled({ listen: undefined })).to.deep.include({
      url: 'ws://127.0.0.1:7400',
      listen: { host: '127.0.0.1', port: 7400 },
      evictAfterMs: 300_000,
      logLevel: 'info',
    });
    expect(settled({ advertise: 'ws://[::1]:9' }).listen).to.deep.equal({ host: '::1', port: 9 });
    expect(settled({ advertise: 'wss://node.example', tls }).listen).to.deep.equal({ host: 'node.example', port: 443 });
    expect(settled({ listen: '[::]:8' }).listen).to.deep.equal({ host: '::', port: 8 });
  });

  it("tries the given seeds before the file's", () => {
    expect(settled({ seeds: ['ws://b:1', 'ws://c:1'] }).seeds).to.deep.equal(['ws://b:1', 'ws://c:1', 'ws://a:1']);
  });

  it('knows when plain ws:// leaves the machine', () => {
    const proxied = { advertise: 'wss://node.example', listen: 'localhost:7400' };
    const inside = [{}, proxied, { ...proxied, listen: '0.0.0.0:7400', tls }];
    const outside = [
      { listen: '0.0.0.0:7400' },
      { ...proxied, advertise: 'ws://node.example' },
      { ...proxied, listen: '10.0.0.1:7400' },
    ];
    expect(inside.map((options) => settled(options).exposed)).to.deep.equal([false, false, false]);
    expect(outside.map((options) => settled(options).exposed)).to.deep.equal([true, true, true]);
  });

  const refused: [unknown, string][] = [
    [null, 'bad options'],
    [{ lisen: '127.0.0.1:1' }, '"lisen"; did you mean listen?'],
    [new Map([['logLevel', 'warn']]), 'an object of options'],
    [{ tls: { ...tls, requestCert: true } }, 'requestCert would have no effect'],
    [{ tls: { ...tls, ca: tls.cert } }, 'the option ca, beside tls'],
    [{ listen: '7400' }, 'not HOST:PORT'],
    [{ listen: '127.0.0.1:65536' }, 'not HOST:PORT'],
    [{ listen: '127.0.0.1:0' }, 'port 0'],
    [{ metrics: 'http://127.0.0.1:9400' }, 'option metrics'],
    [{ advertise: 'ws://0.0.0.0:7400' }, 'wildcard'],
    [{ advertise: 'ws://[::]:7400' }, 'wildcard'],
    [{ advertise: 'wss://node.example' }, 'needs TLS'],
    [{ tls }, 'must advertise wss://'],
    [{ tls: { cert: 'cert.pem', key: 'key.pem' } }, 'not a path'],
    [{ seeds: ['127.0.0.1:7400'] }, 'not an address'],
    [{ evictAfter: '5m' }, 'milliseconds'],
    [{ evictAfter: 0 }, 'more than 0'],
    [{ services: [{}] }, 'needs a name'],
    [{ services: [service, service] }, 'two services'],
    [{ logLevel: 'loud' }, 'option logLevel'],
  ];
  it('refuses what is malformed or does not go together, and names the fault', () => {
    for (const [options, words] of refused) {
      expect(() => settled(options))
        .to.throw(words)
        .with.property('code', 'INVALID_ARGUMENT');
    }
  });
});
