import { expect } from 'chai';
import { admit, foundRing, foundRingOf, makeKey, objectionToIdentity } from '../../../lib/ring/founding.ts';
import { checkUrls, objectionToUrl } from '../../../lib/ring/url.ts';
import { offlineHost as host } from '../../../storage/identity/offline-host.ts';

const size = { nodes: 4, faults: 1, history: 5 };

describe('founding a ring', () => {
  it('gives everyone an identity that holds, and the admin the key of the authority', () => {
    const { admin, client, nodes } = foundRing(host, size);
    for (const identity of [admin, client, ...nodes]) expect(objectionToIdentity(host, identity)).to.equal(undefined);
    expect(admin.credential).to.include({ role: 'admin', id: admin.genesis.authority });
    expect(nodes.map(({ credential }) => credential.id)).to.deep.equal(admin.genesis.founders);
  });

  it("needs only the founders' public keys", () => {
    const keys = [1, 2, 3, 4].map(() => makeKey(host));
    const { admin, credentials } = foundRingOf(host, { founders: keys.map(({ id }) => id), faults: 1, history: 5 });
    const third = { genesis: admin.genesis, seed: keys[2]!.seed, credential: credentials[2]! };
    expect(objectionToIdentity(host, third)).to.equal(undefined);
  });

  it('refuses a ring that could not work', () => {
    expect(() => foundRing(host, { ...size, faults: 2 })).to.throw('at least 7 nodes');
    expect(() => foundRing(host, { ...size, faults: 0.5 })).to.throw('faults must be a whole number');
    expect(() => foundRing(host, { ...size, history: 0 })).to.throw('history must be a whole number');
    const founders = Array(4).fill(makeKey(host).id);
    expect(() => foundRingOf(host, { founders, faults: 1, history: 5 })).to.throw('named twice');
  });

  it('lets only the admin admit', () => {
    const { admin, client } = foundRing(host, size);
    const grant = { role: 'client', prefix: 'app/', readOnly: true } as const;
    expect(admit(host, admin, grant).credential).to.include(grant);
    expect(() => admit(host, client, grant)).to.throw("only the ring's admin");
  });
});

describe("a node's address", () => {
  it('is a ws:// or wss:// URL that others can dial', () => {
    for (const url of ['ws://127.0.0.1:7400', 'wss://a.example', 'ws://[::1]:1/ring']) {
      expect(objectionToUrl(url), url).to.equal(undefined);
    }
    for (const url of ['', 'a:7400', 'http://a', 'ws://a:99999', 'ws://a:0', ' ws://a', 'ws://u:p@a', 'ws://a/#b']) {
      expect(objectionToUrl(url), url).to.be.a('string');
    }
    for (const url of ['ws://0.0.0.0:1', 'ws://0:1', 'ws://[0::0]:1'])
      expect(objectionToUrl(url)).to.contain('wildcard');
  });

  it('differs from all the others, however it is spelt', () => {
    expect(() => checkUrls(['ws://a.example', 'ws://A.example:80/'])).to.throw('given twice');
    expect(() => checkUrls(['ws://a.example:1', 'ws://a.example:2'])).not.to.throw();
  });
});
