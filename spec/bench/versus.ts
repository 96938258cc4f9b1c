/** The same loads on a ring of four and on an etcd of three, one after the other. */
import { MIXES, fill, fillRecords, gets, mix, puts, putsToOneKey } from './loads.ts';
import { FIGURE_TITLES, cellsOf, measure, table, type Figures, type Worker } from './measure.ts';
import { etcdVersion, startEtcd, startRingfort, type Connection, type Subject } from './subjects.ts';

type Load = (first: Connection, more: (count: number) => Promise<Connection[]>) => Worker[] | Promise<Worker[]>;

const ONE_AT_A_TIME = 'one put at a time';

async function measureAll(subject: Subject, prepare: typeof fill, loads: Record<string, Load>): Promise<Figures[]> {
  try {
    const first = await subject.connect();
    const more = (count: number) => Promise.all(Array.from({ length: count }, () => subject.connect()));
    await prepare(subject, first);
    const figures: Figures[] = [];
    for (const load of Object.values(loads)) figures.push(await measure(subject, await load(first, more)));
    return figures;
  } finally {
    await subject.stop();
  }
}

async function compare(title: string, prepare: typeof fill, loads: Record<string, Load>): Promise<void> {
  const ours = await measureAll(await startRingfort(), prepare, loads);
  const theirs = etcdVersion() ? await measureAll(await startEtcd(), prepare, loads) : [];
  const row = table(title, ['load', 'store', ...FIGURE_TITLES, 'Ringfort / etcd']);
  for (const [at, name] of Object.keys(loads).entries()) {
    const [own, other] = [ours[at], theirs[at]];
    const isTimed = name === ONE_AT_A_TIME;
    const ratio = other && (isTimed ? own.p50 / other.p50 : own.perSecond / other.perSecond);
    row(name, 'Ringfort', ...cellsOf(own), other ? `${ratio.toFixed(2)}× the ${isTimed ? 'time' : 'rate'}` : '');
    if (other) row('', 'etcd', ...cellsOf(other), '');
  }
}

export const etcd = () =>
  compare('256-byte values over 10,000 keys', fill, {
    'puts, 256 in flight': (first) => puts(first),
    'linearizable gets, 256 in flight': gets,
    [ONE_AT_A_TIME]: (first) => puts(first, 1),
    '16 clients putting to one key': async (_, more) => putsToOneKey(await more(16)),
    '64 clients, one put each in flight': async (_, more) => (await more(64)).flatMap((each) => puts(each, 1)),
  });

export const ycsb = () =>
  compare(
    'YCSB mixes: 10,000 records of 1 KB, Zipfian 0.99, one client with 256 in flight',
    fillRecords,
    Object.fromEntries(
      Object.entries(MIXES).map(([name, shares]): [string, Load] => [name, (first) => mix(first, shares)]),
    ),
  );
