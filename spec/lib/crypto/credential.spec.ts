import { expect } from 'chai';
import { isIssuedBy, issueCredential, objectionTo, type Grant } from '../../../lib/crypto/credential.ts';
import { Notary } from '../../../lib/crypto/notary.ts';
import { watchedHost } from '../../support/watched-host.ts';

describe('credentials', () => {
  const { host, counts } = watchedHost();
  const notary = new Notary('ab'.repeat(32), host);
  const [authority, holder] = [1, 2].map((byte) => host.signatures.keyPair(Buffer.alloc(32, byte)));
  const grant: Grant = { role: 'client', id: holder.id, prefix: 'app/', readOnly: true };
  const issued = issueCredential(notary, authority, grant);

  it('holds only for its own authority and ring', () => {
    expect(isIssuedBy(notary, authority.id, issued)).to.equal(true);
    expect(isIssuedBy(notary, holder.id, issued)).to.equal(false);
    expect(isIssuedBy(notary, authority.id, issueCredential(notary, holder, grant))).to.equal(false);
    expect(isIssuedBy(new Notary('cd'.repeat(32), host), authority.id, issued)).to.equal(false);
  });

  it('fails once any field is changed, although the genuine one is remembered', () => {
    isIssuedBy(notary, authority.id, issued);
    const changes = [
      { role: 'admin' as const },
      { id: authority.id },
      { prefix: '' },
      { readOnly: false },
      { signature: Buffer.alloc(64) },
      { signature: issued.signature.subarray(1) },
    ];
    for (const change of changes) expect(isIssuedBy(notary, authority.id, { ...issued, ...change })).to.equal(false);
  });

  it('has its signature checked once, however often it is shown', () => {
    isIssuedBy(notary, authority.id, issued);
    const checked = counts.signatures_checked;
    expect(isIssuedBy(notary, authority.id, issued)).to.equal(true);
    expect(counts.signatures_checked).to.equal(checked);
  });

  it('covers only its prefix and its kind of use, and nothing for a node', () => {
    expect(objectionTo(grant, 'read', 'app/a')).to.equal(undefined);
    expect(objectionTo(grant, 'read', null)).to.equal(undefined);
    expect(objectionTo({ ...grant, readOnly: false }, 'write', 'app/')).to.equal(undefined);
    expect(objectionTo(grant, 'read', 'app')).to.include('start with "app/"');
    expect(objectionTo(grant, 'write', 'app/a')).to.include('only read');
    expect(objectionTo(grant, 'write', null)).to.include('only read');
    expect(objectionTo({ ...grant, role: 'node' }, 'read', 'app/a')).to.include('no access');
  });
});
