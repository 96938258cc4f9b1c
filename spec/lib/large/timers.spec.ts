import { expect } from 'chai';
import { ZERO } from '../../../lib/base/bytes.ts';
import { MAX_PAGE_ENTRIES, MAX_WAITING_REQUESTS_PER_CREDENTIAL } from '../../../lib/base/limits.ts';
import { Hasher } from '../../../lib/crypto/hash.ts';
import { Timers } from '../../../lib/large/timers.ts';
import { TIMERS } from '../../../lib/protocol/large.ts';
import { encodeTimer, type Due } from '../../../lib/protocol/timers.ts';

/** One seat of entities with so many timers each, all due. The other seats say whatever it says. */
function seatWith(counts: number[]) {
  const seats = ['a', 'b', 'c', 'd'].map((id) => ({ id }));
  const current = { epoch: 0, faults: 1, quorum: 3, seatsOf: () => seats, seatOf: () => 0 };
  const said: Due[][] = [];
  const offered = new Map<string, number>();
  let now = 0;
  let move: any;
  const node: any = {
    host: { clock: { elapsed: () => now } },
    keys: seats[0],
    chain: { current, notary: new Hasher(ZERO) },
    store: { shelf: () => new Map(), stocks: () => ({ get: () => [{}] }) },
    holdings: { isServing: () => true },
    peers: {
      send(others: string[], _: unknown, { key, timers: due }) {
        said.push(due);
        for (const id of others) timers.hear(key, id, 0, due);
      },
    },
  };
  const timers = new Timers({} as any, node, { moved: { on: (_, listener) => (move = listener) } } as any);
  for (const [at, length] of counts.entries()) {
    const rows = () => Array.from({ length }, (_, id) => [Buffer.from(`${id}`), encodeTimer({ slot: 1, ms: 0 })]);
    const edition = { crown: { roots: { [TIMERS]: {} }, timersFrom: 0 }, trees: { tree: () => ({ rows }) } };
    move({ key: `${at}`, head: { service: '$:any', name: `${at}` }, now: edition }, undefined, false);
  }
  const offer = (key: string) => void offered.set(key, (offered.get(key) ?? 0) + 1);
  const runUntil = (ms: number) => {
    for (; now < ms; now += 25) timers.tick(offer, () => {});
  };
  return { said, offered, runUntil };
}

describe('very many timers that are due', () => {
  it("leave room in the queues for every entity's", () => {
    const { offered, runUntil } = seatWith([...Array(9).fill(512), 1]);
    runUntil(100);
    expect(offered.size).to.equal(10);
    expect([...offered.values()].reduce((sum, count) => sum + count)).to.be.below(MAX_WAITING_REQUESTS_PER_CREDENTIAL);
  });

  it('are called due a page at a time, and again the more seldom the more they are', () => {
    const { said, runUntil } = seatWith([4 * MAX_PAGE_ENTRIES]);
    runUntil(25);
    expect(said).to.have.length(1);
    runUntil(2000);
    expect(said).to.have.length(4);
    expect(new Set(said.flat().map(({ id }) => id.toString())).size).to.equal(4 * MAX_PAGE_ENTRIES);
    runUntil(4000);
    expect(said).to.have.length(8);
  });
});
