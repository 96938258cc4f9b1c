import { expect } from 'chai';
import fc from 'fast-check';
import { EMPTY } from '../../../lib/base/bytes.ts';
import { MAX_SESSIONS_PER_CREDENTIAL, MAX_SESSION_TABLE_BYTES, SESSION_LIFE_MS } from '../../../lib/base/limits.ts';
import { sha256 } from '../../../lib/crypto/hash.ts';
import type { Request } from '../../../lib/protocol/request.ts';
import { decodeSessions, encodeSessions, prune, recall, remember } from '../../../lib/replica/sessions.ts';

const START = 10 * SESSION_LIFE_MS;

function request(who: string, session: number, sequence: number, age = 0, content = ''): Request {
  const hash = sha256(Buffer.from(JSON.stringify([who, session, sequence, age, content])));
  const uid = { service: 'kv', name: 'k' };
  const signer = sha256(Buffer.from(who));
  return {
    ...uid,
    signer,
    session,
    sequence,
    issuedAt: START + age,
    kind: 'update',
    operations: [],
    bytes: EMPTY,
    hash,
  };
}

/** A uid's table, driven as a replica drives it. */
class Uid {
  table = decodeSessions();

  /** Returns those that were executed. */
  decide(batch: Request[], resultBytes = 1): Request[] {
    const executed = batch.filter((each) => {
      if (recall(this.table, each) !== 'new') return false;
      this.table = remember(this.table, each, Buffer.alloc(resultBytes, each.hash));
      return true;
    });
    const encoded = encodeSessions(prune(this.table, Math.max(0, ...executed.map(({ issuedAt }) => issuedAt))));
    expect(encoded.length).to.be.at.most(MAX_SESSION_TABLE_BYTES);
    this.table = decodeSessions(encoded);
    return executed;
  }

  /** The first byte of a result is the first digit of its request's hash. */
  recall(each: Request): string {
    const recalled = recall(this.table, each);
    if (typeof recalled === 'string') return recalled;
    expect(recalled.toString('latin1', 0, 1)).to.equal(each.hash[0]);
    return 'its result';
  }
}

const many = (count: number, make: (at: number) => Request) => Array.from({ length: count }, (_, at) => make(at));

describe('the session table', () => {
  let uid: Uid;

  beforeEach(() => {
    uid = new Uid();
  });

  it('gives a retry the first result, until the session moves on', () => {
    const [first, second] = [request('ann', 1, 1), request('ann', 1, 2)];
    expect(uid.decide([first, first])).to.deep.equal([first]);
    expect([uid.recall(first), uid.recall(second)]).to.deep.equal(['its result', 'new']);
    uid.decide([second]);
    expect([uid.recall(first), uid.recall(second)]).to.deep.equal(['forgotten', 'its result']);
  });

  it('lets the first of two requests with one number win', () => {
    const twins = [request('ann', 1, 1, 0, 'a'), request('ann', 1, 1, 0, 'b')];
    expect(uid.decide(twins)).to.deep.equal([twins[0]]);
    expect(uid.recall(twins[1])).to.equal('forgotten');
  });

  it("keeps one credential from using up another's numbers", () => {
    uid.decide([request('eve', 1, 1000)]);
    expect(uid.recall(request('ann', 1, 1))).to.equal('new');
  });

  it('lets a session go by age, and refuses all that is as old', () => {
    const old = request('ann', 1, 1);
    uid.decide([old, request('bob', 1, 1, SESSION_LIFE_MS - 1)]);
    expect(uid.recall(old)).to.equal('its result');
    uid.decide([request('bob', 1, 2, SESSION_LIFE_MS)]);
    expect(uid.table.accounts).to.have.length(1);
    expect([uid.recall(old), uid.recall(request('cyd', 1, 1))]).to.deep.equal(['forgotten', 'forgotten']);
    expect(uid.recall(request('ann', 1, 2, 1))).to.equal('new');
  });

  it('keeps a session as long as its latest request, though its clock has gone back', () => {
    const later = request('ann', 1, 1, 1000);
    uid.decide([later, request('ann', 1, 2, 0), request('bob', 1, 1, SESSION_LIFE_MS)]);
    expect(uid.recall(later)).to.equal('forgotten');
  });

  it("lets a credential's oldest sessions go by count, and raises only its own floor", () => {
    const own = request('ann', 1, 1);
    const flood = many(MAX_SESSIONS_PER_CREDENTIAL + 2, (at) => request('eve', at, 1, 1 + at));
    uid.decide([own, ...flood]);
    expect(flood.slice(0, 3).map((each) => uid.recall(each))).to.deep.equal(['forgotten', 'forgotten', 'its result']);
    expect([uid.recall(own), uid.recall(request('ann', 2, 1))]).to.deep.equal(['its result', 'new']);
  });

  it('takes what is over the size from the heaviest credential', () => {
    const own = request('ann', 1, 1);
    const flood = many(40, (at) => request('eve', at, 1, 1 + at));
    uid.decide([own]);
    uid.decide(flood, MAX_SESSION_TABLE_BYTES / 32);
    const recalled = [own, flood[0], flood[39]].map((each) => uid.recall(each));
    expect(recalled).to.deep.equal(['its result', 'forgotten', 'its result']);
  });

  it('executes a request at most once, whatever is replayed and whatever has gone', () => {
    const anyRequest = fc
      .tuple(fc.constantFrom('ann', 'bob'), fc.nat(5), fc.nat(4), fc.nat(6), fc.constantFrom('a', 'b'))
      .map(([who, session, sequence, age, content]) =>
        request(who, session, sequence, (age * SESSION_LIFE_MS) / 4, content),
      );
    const anyBatch = fc.tuple(fc.array(anyRequest, { maxLength: 5 }), fc.constantFrom(1, MAX_SESSION_TABLE_BYTES / 4));
    fc.assert(
      fc.property(fc.array(anyBatch, { maxLength: 12, size: 'max' }), (batches) => {
        const own = new Uid();
        const executed: Request[] = [];
        for (const [batch, resultBytes] of batches) {
          executed.push(...own.decide(batch, resultBytes));
          for (const each of executed) expect(own.recall(each)).to.not.equal('new');
        }
        expect(new Set(executed.map(({ hash }) => hash)).size).to.equal(executed.length);
      }),
      { seed: 3, numRuns: 100 },
    );
  });
});
