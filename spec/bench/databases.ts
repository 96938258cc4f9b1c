/** How large a database can be, and how much of everything it can have. */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Database } from 'ringfort';
import { fill, keyAt, puts, someValue } from './loads.ts';
import { FIGURE_TITLES, cellsOf, measure, ms, percent, run, table, whole } from './measure.ts';
import { DATABASE, diskBytes, peakResidentMB, startDatabase, using, type RingSubject } from './subjects.ts';

/** Every size is divided by this, for a quick try. */
const SHRINK = Number(process.env.BENCH_SHRINK ?? 1);
const MILLION = 1_000_000 / SHRINK;
const MANY = 10_000 / SHRINK;
const ttl = 20_000;

const resident = ({ ring }: RingSubject) => whole(Math.max(...ring.nodes.map(peakResidentMB)));
const inAll = <T>(count: number, make: (at: number) => T) =>
  Promise.all(Array.from({ length: count }, (_, at) => make(at)));

async function secondsOf(work: () => Promise<unknown>): Promise<string> {
  const began = performance.now();
  await work();
  return ((performance.now() - began) / 1000).toFixed(1);
}

function repeat(subject: RingSubject, count: number, atOnce: number, work: (at: number) => Promise<unknown>) {
  let next = 0;
  return run(
    subject,
    Array(atOnce).fill(() => work(next++)),
    () => next < count,
  );
}

function fillQuickly(subject: RingSubject, db: Database, from: number, to: number) {
  const each = 500;
  const steps = (first: number) =>
    Array.from({ length: each }, (_, at) => ({ put: keyAt(first + at), value: someValue() }));
  return repeat(subject, (to - from) / each, 4, (at) => db.txn({ success: steps(from + at * each) }));
}

export function databaseSize(): Promise<void> {
  const columns = ['keys', 'puts/s', 'p99 ms', 'of the first', 'peak resident MB', 'disk bytes/key', 'restart s'];
  const row = table('A growing database: puts to any of its keys, and one node of four', columns);
  return using(startDatabase(), async (subject, client) => {
    const { nodes } = subject.ring;
    const db = (await subject.open()).database(DATABASE);
    let filled = 0;
    let first: number | undefined;
    for (const keys of [10_000, MILLION]) {
      await fillQuickly(subject, db, filled, (filled = keys));
      const disk = diskBytes(nodes[0]) / keys;
      const { perSecond, p99 } = await measure(subject, puts(client, undefined, keys));
      const peak = resident(subject);
      await nodes[0].kill();
      const restart = await secondsOf(() => nodes[0].start());
      first ??= perSecond;
      row(whole(keys), whole(perSecond), ms(p99), percent(perSecond, first), peak, whole(disk), restart);
    }
    await nodes[0].kill();
    await rm(join(nodes[0].folder, 'data'), { recursive: true });
    let isCopying = true;
    const writing = run(subject, puts(client, 16, MILLION), () => isCopying);
    const copy = await secondsOf(() => nodes[0].start()).finally(() => (isCopying = false));
    const rate = whole((await writing).perSecond);
    console.log(
      `\nA node with an empty disk was ready after ${copy} s and ${whole(peakResidentMB(nodes[0]))} MB, beside ${rate} puts a second.`,
    );
  });
}

/** What one node does with its disk does not depend on the others, so it runs alone. */
export function overwrites(): Promise<void> {
  const row = table('Overwrites of 1,000 keys on one node, with 1,000 revisions kept', [
    'puts',
    'disk MB',
    'peak resident MB',
  ]);
  return using(startDatabase({ faults: 0 }), async (subject, client) => {
    await (await subject.open()).database(DATABASE).configure({ keep: 1000, keepFor: 0 });
    for (let fifths = 1; fifths <= 5; fifths++) {
      await repeat(subject, MILLION / 5, 256, (at) => client.put(keyAt(at % 1000), someValue()));
      row(whole((fifths * MILLION) / 5), whole(diskBytes(subject.ring.nodes[0]) / 1e6), resident(subject));
    }
  });
}

async function manyLeases(subject: RingSubject, db: Database): Promise<string> {
  const leases = [];
  await repeat(subject, MANY, 256, async (at) => {
    const lease = await db.lease({ ttl });
    leases.push(lease);
    await db.put(`leased/${at}`, 'up', { lease: lease.id });
  });
  await sleep(1.2 * ttl);
  const lost = leases.filter(({ signal }) => signal.aborted).length;
  const { count } = await db.range({ prefix: 'leased/' }, { countOnly: true });
  await inAll(MANY, (at) => leases[at].revoke());
  return `24 s after the last grant, ${whole(count)} keys were there and ${lost} holders had given up`;
}

async function manyExpiries(subject: RingSubject, db: Database): Promise<string> {
  const grantedAt = new Map<string, number>();
  await repeat(subject, MANY, 256, async (at) => {
    const lease = await db.lease({ ttl, renew: false });
    grantedAt.set(`brief/${at}`, performance.now());
    await db.put(`brief/${at}`, 'up', { lease: lease.id });
  });
  let latest = 0;
  for await (const { events } of db.watch(
    { prefix: 'brief/' },
    { afterRevision: (await db.get('marker'))!.modRevision },
  )) {
    for (const { key } of events.filter(({ type }) => type === 'delete')) {
      latest = Math.max(latest, performance.now() - grantedAt.get(key)! - ttl);
      grantedAt.delete(key);
    }
    if (grantedAt.size === 0) break;
  }
  return `a watch saw the last of them end ${whole(latest)} ms after its time`;
}

async function manyWatches(subject: RingSubject, db: Database): Promise<string> {
  const { revision: afterRevision } = await db.info();
  const watches = await inAll(MANY, (at) => db.watch(`watched/${at}`, { afterRevision }));
  const round = async () => {
    const seen = inAll(MANY, (at) => watches[at].next());
    await repeat(subject, MANY, 256, (at) => db.put(`watched/${at}`, someValue()));
    await seen;
  };
  await round();
  const seconds = await secondsOf(round);
  await inAll(MANY, (at) => watches[at].return!());
  return `a put to each had reached its watch within ${seconds} s in all`;
}

async function manySessions(subject: RingSubject): Promise<string> {
  const clients = [];
  await repeat(subject, MANY / 5, 16, async () => clients.push(await subject.open()));
  const seconds = await secondsOf(() =>
    inAll(clients.length, (at) => clients[at].database(DATABASE).put(`session/${at}`, 'here')),
  );
  return `all connected at once, they made one put each within ${seconds} s`;
}

export async function many(): Promise<void> {
  const row = table('Many of each, on a new ring of four', ['what', 'outcome', 'peak resident MB']);
  const trials = {
    [`${whole(MANY)} leases of 20 s with a key each, renewed`]: manyLeases,
    'the same, left to expire': manyExpiries,
    [`${whole(MANY)} watches of one key each`]: manyWatches,
    [`${whole(MANY / 5)} clients of one credential`]: manySessions,
  };
  for (const [what, trial] of Object.entries(trials)) {
    await using(startDatabase(), async (subject) => {
      const db = (await subject.open()).database(DATABASE);
      await db.put('marker', '');
      row(what, await trial(subject, db), resident(subject));
    });
  }
}

/** On one node, so that it has a core to itself, as it would on its own machine. */
export function stalls(): Promise<void> {
  const row = table('The longest that one node kept its other uids waiting', ['call', 'outcome', 'ms']);
  return using(startDatabase({ faults: 0, metrics: true }), async (subject) => {
    const db = (await subject.open()).database(DATABASE);
    const keys = 100_000;
    const longestMs = async () => 1000 * (await subject.ring.nodes[0].metric('nodejs_eventloop_lag_max_seconds'));
    const everything = { prefix: '' };
    const part = (at: number, size = 10_000) => ({ start: keyAt(at * 10_000), end: keyAt(at * 10_000 + size) });
    await fillQuickly(subject, db, 0, keys);
    const lease = await db.lease({ ttl: 600_000 });
    await repeat(subject, 10_000, 256, (at) => db.put(`leased/${at}`, 'up', { lease: lease.id }));
    const calls: Record<string, () => Promise<unknown>> = {
      'a put of 1.5 MB': () => db.put('large', Buffer.alloc(1_500_000, 1)),
      'a transaction of 1,000 puts': () =>
        db.txn({ success: Array.from({ length: 1000 }, (_, at) => ({ put: keyAt(97 * at), value: someValue() })) }),
      'a delete of 10,000 keys': () => db.delete(part(0)),
      'the end of a lease with 10,000 keys': () => lease.revoke(),
      'a delete of everything': () => db.delete(everything),
      'a range of 10,000 keys, sorted by value': () => db.range(part(1), { sortBy: 'value', limit: 10 }),
      'a range of everything, sorted by value': () => db.range(everything, { sortBy: 'value', limit: 10 }),
      'a comparison over everything': () => db.txn({ compare: [{ key: everything, is: '>', version: 0 }] }),
      'a count of everything in the past': () => db.range(everything, { countOnly: true, revision: 100 }),
      'a compaction of everything': async () => db.compact((await db.info()).revision),
      'a drop': () => db.drop(),
    };
    for (const [name, call] of Object.entries(calls)) {
      await longestMs();
      await sleep(100);
      const outcome = await call().then(
        () => 'done',
        ({ code }) => `\`${code}\``,
      );
      // For what it has left to be done afterwards.
      await sleep(1000);
      row(name, outcome, whole(await longestMs()));
    }
  });
}

export async function liar(): Promise<void> {
  const row = table('Puts to a database with one of four nodes lying', ['fault', ...FIGURE_TITLES, 'of fault-free']);
  let faultFree: number | undefined;
  for (const args of [[], ['--misbehave', 'lie']]) {
    await using(startDatabase({ launch: (at) => ({ args: at === 3 ? args : [] }) }), async (subject, client) => {
      await fill(subject, client);
      const figures = await measure(subject, puts(client));
      row(args[1] ?? 'none', ...cellsOf(figures), percent(figures.perSecond, (faultFree ??= figures.perSecond)));
    });
  }
}
