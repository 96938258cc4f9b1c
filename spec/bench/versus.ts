/** The same loads on each store, one store after the other. */
import { MIXES, fill, fillRecords, gets, mix, puts, transactions, watchedPuts } from './loads.ts';
import { FIGURE_TITLES, cellsOf, measure, table, type Figures, type Worker } from './measure.ts';
import {
  etcdVersion,
  startDatabase,
  startEtcd,
  startGateway,
  startTable,
  type FullConnection,
  type Subject,
} from './subjects.ts';

interface Load {
  workers(first: FullConnection, more: (count: number) => Promise<FullConnection[]>): Worker[] | Promise<Worker[]>;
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

async function measureAll(subject: Subject, prepare: typeof fill, loads: Loads): Promise<Map<string, Figures>> {
  try {
    const connect = () => subject.connect() as Promise<FullConnection>;
    const more = (count: number) => Promise.all(Array.from({ length: count }, connect));
    const first = await connect();
    await prepare(subject, first);
    const figures = new Map<string, Figures>();
    for (const [name, load] of Object.entries(loads)) {
      if (load.needsMore && !('watch' in first)) continue;
      figures.set(name, await measure(subject, await load.workers(first, more)));
    }
    return figures;
  } finally {
    await subject.stop();
  }
}

async function compare(title: string, stores: Stores, prepare: typeof fill, loads: Loads): Promise<void> {
  const results: [store: string, Map<string, Figures>][] = [];
  for (const [store, start] of Object.entries(stores))
    results.push([store, await measureAll(await start(), prepare, loads)]);
  const [standard, standards] = results.at(-1)!;
  const row = table(title, ['load', 'store', ...FIGURE_TITLES, `against ${standard}`]);
  for (const [name, { isTimed }] of Object.entries(loads)) {
    const other = standards.get(name)!;
    for (const [at, [store, figures]] of results.filter(([, each]) => each.has(name)).entries()) {
      const own = figures.get(name)!;
      const ratio = (isTimed ? own.p50 / other.p50 : own.perSecond / other.perSecond).toFixed(2);
      row(
        at === 0 ? name : '',
        store,
        ...cellsOf(own),
        own === other ? '' : `${ratio}× the ${isTimed ? 'time' : 'rate'}`,
      );
    }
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
