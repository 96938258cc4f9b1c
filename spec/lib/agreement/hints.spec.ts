import { expect } from 'chai';
import { Guide, Hints } from '../../../lib/agreement/hints.ts';
import { Queue } from '../../../lib/agreement/queue.ts';

const SLOT = 10;
const nothing = () => undefined;

/** The vote of a seat whose batches hold three requests. `arrivals` gives the slot in which each request came. */
function voteOf(arrivals: Record<string, number>, hinted: string[]): string[] {
  const seats: any[] = ['own', 'other', 'hinter', 'last'].map((id) => ({ id }));
  let decided = 0;
  let hear: any;
  const node: any = {
    keys: { id: 'own' },
    host: { clock: { elapsed: () => 0 }, meter: { count: nothing } },
    chain: { current: { quorum: 3, isRevoked: () => false, seatOf: () => 2 } },
    store: { openSlot: nothing },
    peers: { ringTime: () => 0, levelOf: () => 2, listen: (...args: unknown[]) => (hear = args[2]) },
  };
  const quota: any = { take: () => true, hasAbandonedTooMany: () => false };
  const ledger: any = {
    batchSize: 3,
    slotOf: () => decided,
    verdictOn: nothing,
    denialOf: nothing,
    objectionTo: nothing,
  };
  const queue = new Queue(node, quota, ledger, 'key');
  for (const [hash, slot] of Object.entries(arrivals)) {
    decided = slot - 1;
    const request = { hash, signer: hash, service: 'counter', issuedAt: 0, bytes: Buffer.alloc(1) };
    queue.admit({ request, credential: { role: 'client' } } as any, { peer: { id: hash } } as any);
  }
  const hints = new Hints({} as any, node, { hintWaitMs: 10, isAbsent: () => false } as any, nothing);
  hints.ifBusy(queue);
  hear({ key: 'key', slot: SLOT, requests: hinted }, { peer: { id: 'hinter' } });
  const guide = new Guide({ node, hints }, queue, { key: 'key', slot: SLOT, seats }, {} as any);
  return guide.firstBatch().map(({ request }) => request.hash);
}

describe('a hint that fills a batch and leaves out an overdue request', () => {
  it('is followed if its requests are about as old, since seats see a backlog in different orders', () => {
    expect(voteOf({ a: 4, b: 4, c: 5, d: 6 }, ['b', 'c', 'd'])).to.deep.equal(['b', 'c', 'd']);
  });

  it('is not followed if it gives the place to one that came two whole slots later', () => {
    expect(voteOf({ a: 4, b: 4, c: 5, d: 7 }, ['b', 'c', 'd'])).to.deep.equal(['a', 'b', 'c']);
  });
});
