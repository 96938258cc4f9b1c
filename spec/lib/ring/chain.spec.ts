import { expect } from 'chai';
import { chainEntry } from '../../../lib/ring/chain.ts';
import { LAST_KEY } from '../../../lib/ring/keys.ts';
import { unpackSigners } from '../../../lib/ring/proofs.ts';
import { decode, encode } from '../../../lib/wire/codec.ts';
import { packSigners } from '../../support/signers.ts';
import { VirtualRing } from '../../support/virtual-ring.ts';

describe('the chain of epochs', () => {
  it('leads from the genesis to a ring without any founder, one epoch at a time', () => {
    const ring = new VirtualRing();
    const founders = [...ring.nodes];
    for (const { id } of founders) {
      ring.change('join', ring.invite().id);
      ring.change('remove', id);
    }
    const { chain } = ring.client().withOwnChain();
    const adopted: number[] = [];
    chain.adopted.on(ring.time.start().root, ({ epoch }) => adopted.push(epoch));
    const entries = ring.chain.entries.map((entry) => decode(chainEntry, encode(chainEntry, entry)));
    for (const entry of entries) {
      expect(entries.filter((each) => chain.isNext(each))).to.deep.equal([entry]);
      chain.append(entry);
    }
    expect(adopted).to.deep.equal([1, 2, 3, 4, 5, 6, 7, 8]);
    expect(chain.digest).to.equal(ring.chain.digest);
    expect(chain.current.members).to.deep.equal(ring.chain.current.members);
    expect(chain.at(0)?.members.map(({ id }) => id)).to.deep.equal(founders.map(({ id }) => id));
    expect(ring.nodes.every(({ id }) => chain.hasKnown(id))).to.equal(true);
    expect(chain.hasKnown(ring.invite().id)).to.equal(false);
  });

  for (const faults of [1, 2]) {
    it(`takes 2f+1 distinct seats and no fewer, for f = ${faults}`, () => {
      const ring = new VirtualRing({ nodes: 9, faults });
      const { id } = ring.invite();
      const few = [...Array(2 * faults).keys()];
      expect(ring.chain.isNext(ring.certify('join', id, few))).to.equal(false);
      expect(ring.chain.isNext(ring.certify('join', id, [...few, 0]))).to.equal(false);
      expect(ring.chain.isNext(ring.certify('join', id, [...few, 3 * faults]))).to.equal(true);
    });
  }

  it('refuses an entry that was altered in any part', () => {
    const ring = new VirtualRing({ nodes: 5 });
    const entry = ring.certify('evict', ring.nodes[0].id);
    const { change, certificate } = entry;
    const shifted = packSigners(
      unpackSigners(certificate.signers).map((signer) => ({ ...signer, seat: signer.seat + 1 })),
    );
    const altered = [
      { change: { ...change, type: 'remove' as const } },
      { change: { ...change, subject: ring.nodes[1].id } },
      { change: { ...change, store: LAST_KEY } },
      { batchHash: LAST_KEY },
      { certificate: { ...certificate, round: 1 } },
      { certificate: { ...certificate, signers: shifted } },
    ];
    expect(ring.chain.isNext(entry)).to.equal(true);
    expect(altered.filter((part) => ring.chain.isNext({ ...entry, ...part }))).to.deep.equal([]);
  });

  it('refuses a change that the roster does not allow, however well certified', () => {
    const ring = new VirtualRing();
    expect(ring.chain.isNext(ring.certify('leave', ring.nodes[0].id))).to.equal(false);
  });

  it("refuses another ring's entry", () => {
    const other = new VirtualRing({ seed: 2 });
    expect(new VirtualRing().chain.isNext(other.certify('join', other.invite().id))).to.equal(false);
  });
});
