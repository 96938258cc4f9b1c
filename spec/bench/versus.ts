/** The same loads on each store. All are running, and one at a time is under load. */
import { MIXES, fill, fillRecords, gets, mix, puts, transactions, watchedPuts } from './loads.ts';
import { FIGURE_TITLES, cellsOf, measureInTurns, table, type Worker } from './measure.ts';
import {
  etcdVersion,
  startDatabase,
  startEtcd,
  startGateway,
  startTable,
  type FullConnection,
  type Subject,
} from './subjects.ts';

type More = (count: number) => Promise<FullConnection[]>;

interface Load {
  workers(first: FullConnection, more: More): Worker[] | Promise<Worker[]>;
  /** It is compared by its median time, and not by its rate. */
  isTimed?: boolean;
  /** The table cannot take it. */
  needsMore?: boolean;
}
type Loads = Record<string, Load>;
/** The last is what the others are compared with. */
type Stores = Record<string, () => Promise<Subject>>;

const PLAIN: Loads = {
  'puts, 256 in flight': { workers: (first) => puts(first) },
  'linearizable gets, 256 in flight': { workers: gets },
  'one put at a time': { workers: (first) => puts(first, 1), isTimed: true },
};

async function compare(title: string, stores: Stores, prepare: typeof fill, loads: Loads): Promise<void> {
  const row = table(title, ['load', 'store', ...FIGURE_TITLES, `against ${Object.keys(stores).at(-1)}`]);
  const started: Subject[] = [];
  try {
    const ready: { store: string; subject: Subject; first: FullConnection }[] = [];
    for (const [store, start] of Object.entries(stores)) {
      const subject = await start();
      started.push(subject);
      const first = (await subject.connect()) as FullConnection;
      await prepare(subject, first);
      ready.push({ store, subject, first });
    }
    for (const [name, load] of Object.entries(loads)) {
      const able = ready.filter(({ first }) => !load.needsMore || 'watch' in first);
      const entrants: [Subject, Worker[]][] = [];
      for (const { subject, first } of able) {
        const more = (count: number) => Promise.all(Array.from({ length: count }, () => subject.connect()));
        entrants.push([subject, await load.workers(first, more as More)]);
      }
      const figures = await measureInTurns(entrants);
      const other = figures.at(-1)!;
      for (const [at, own] of figures.entries()) {
        const ratio = (load.isTimed ? own.p50 / other.p50 : own.perSecond / other.perSecond).toFixed(2);
        const against = own === other ? '' : `${ratio}× the ${load.isTimed ? 'time' : 'rate'}`;
        row(at === 0 ? name : '', able[at].store, ...cellsOf(own), against);
      }
    }
  } finally {
    await Promise.all(started.map((subject) => subject.stop()));
  }
}

const rivals = (): Stores => ({
  table: startTable,
  database: startDatabase,
  gateway: startGateway,
  ...(etcdVersion() && { etcd: startEtcd }),
});

export const etcd = () =>
  compare('256-byte values over 10,000 keys', rivals(), fill, {
    ...PLAIN,
    'transactions of a comparison and two puts, 256 in flight': { workers: transactions, needsMore: true },
    '64 clients, one put each in flight': {
      workers: async (_, more) => (await more(64)).flatMap((each) => puts(each, 1)),
    },
    'one put, until 1,000 watches in 10 clients have it': {
      workers: async (first, more) => watchedPuts(first, await more(10), 100),
      isTimed: true,
      needsMore: true,
    },
  });

export const ycsb = () =>
  compare(
    'YCSB mixes: 10,000 records of 1 KB, Zipfian 0.99, one client with 256 in flight',
    rivals(),
    fillRecords,
    Object.fromEntries(
      Object.entries(MIXES).map(([name, shares]) => [name, { workers: (first) => mix(first, shares) }]),
    ),
  );

export async function release(): Promise<void> {
  const { RELEASE_1 } = await import('../upgrade/releases.ts');
  const stores = { 'this build': startTable, 'release 1': () => startTable({ build: RELEASE_1 }) };
  await compare('The table, against release 1', stores, fill, PLAIN);
}
