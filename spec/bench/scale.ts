/** How routing, connections, balance and epochs grow with the ring. Run it with `npx tsx spec/bench/scale.ts`. */
import { cpus } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { EMPTY, ZERO, type Hex } from '../../lib/base/bytes.ts';
import { assert } from '../../lib/base/errors.ts';
import { lookUp, type Router } from '../../lib/net/chord/lookup.ts';
import { SUCCESSORS } from '../../lib/net/chord/messages.ts';
import { Table } from '../../lib/net/chord/table.ts';
import { chainEntry } from '../../lib/ring/chain.ts';
import { EVERYTHING, shareOf, toKey } from '../../lib/ring/keys.ts';
import { Roster } from '../../lib/ring/roster.ts';
import { ownerIndex, type Member } from '../../lib/ring/seats.ts';
import { encode } from '../../lib/wire/codec.ts';
import { VirtualRing } from '../support/virtual-ring.ts';
import { VirtualTime } from '../support/virtual-time.ts';

const SIZES = [10, 100, 1000, 10_000];
/** Past this, running every node's overlay in one process takes gigabytes. */
const MOST_LIVE_NODES = 1000;
const LOOKUPS = 2000;
const EPOCHS = 5;

type Row = Record<string, string | number>;
type Graph = Map<Hex, Set<Hex>>;

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);
const mean = (numbers: number[]) => sum(numbers) / numbers.length;
const meanAndMost = (numbers: number[]) => `${mean(numbers).toFixed(1)} / ${Math.max(...numbers)}`;
const degrees = (graph: Graph) => meanAndMost([...graph.values()].map(({ size }) => size));
const idOf = (number: number) => toKey(BigInt(number));

function printTable(title: string, rows: Row[]): void {
  const names = Object.keys(rows[0]);
  const lines = [names, names.map(() => '---'), ...rows.map((row) => Object.values(row))];
  console.log(`\n${title}\n\n${lines.map((cells) => `| ${cells.join(' | ')} |`).join('\n')}`);
}

function found(nodes: number): Roster {
  const founders = Array.from({ length: nodes }, (_, at) => idOf(at));
  return Roster.founding({ authority: ZERO, faults: 1, history: 1, founders });
}

function grow(roster: Roster, nodes: number): Roster {
  while (roster.members.length < nodes) {
    roster = roster.after({ type: 'join', subject: idOf(roster.members.length), store: ZERO });
  }
  return roster;
}

/** The tables that maintenance ends on when every member is up. */
function settledTables(roster: Roster): Map<Hex, Table> {
  const { members } = roster;
  const tables = members.map((member, at) => {
    const table = new Table(roster, member);
    const [successor, ...rest] = table.rosterSuccessors(SUCCESSORS);
    table.stabilize(successor, member, rest);
    table.rectify(members.at(at - 1)!, 0);
    for (const start of table.fingerStarts()) table.fingers.set(start, members[ownerIndex(members, start)]);
    return [member.id, table] as const;
  });
  return new Map(tables);
}

/** Counts the members asked after the one that starts, which needs no message. */
async function hopsOf(roster: Roster, tables: Map<Hex, Table>): Promise<number[]> {
  const time = new VirtualTime(1);
  const addressOf = ({ id }: Member) => ({ id, url: '', counter: 0, signature: EMPTY });
  const router: Router = {
    scope: time.start().root,
    roster: () => roster,
    vet: ({ id }) => roster.member(id),
    async ask(id, key) {
      const { owner, closer } = tables.get(id)!.step(key, 0);
      return { owner: owner ? addressOf(owner) : null, closer: closer.map(addressOf) };
    },
  };
  const hops: number[] = [];
  while (hops.length < LOOKUPS) {
    const key = time.random.bytes(32).toString('hex');
    const result = await lookUp(router, key, [time.random.pick(roster.members).id], () => true);
    assert(result?.owner === roster.members[ownerIndex(roster.members, key)], 'a lookup finds the owner');
    hops.push(result.hops - 1);
  }
  return hops;
}

function connect(graph: Graph, a: Hex, b: Hex): void {
  if (a === b) return;
  graph.set(a, (graph.get(a) ?? new Set<Hex>()).add(b));
  graph.set(b, (graph.get(b) ?? new Set<Hex>()).add(a));
}

/** How many links lie between `sources` and the node furthest from them. */
function radius(graph: Graph, sources: Hex[]): number {
  const distances = new Map(sources.map((id) => [id, 0]));
  for (const [id, distance] of distances) {
    for (const next of graph.get(id)!) if (!distances.has(next)) distances.set(next, distance + 1);
  }
  return Math.max(...distances.values());
}

/** The part of the key space whose peer set gains a node in the next join. */
function movedByJoin(roster: Roster): number {
  const joiner = idOf(roster.members.length);
  const segments = grow(roster, roster.members.length + 1).segments(EVERYTHING);
  return sum(segments.filter(({ seats }) => seats.some(({ id }) => id === joiner)).map(({ range }) => shareOf(range)));
}

async function shapeOf(how: string, roster: Roster): Promise<Row> {
  const tables = settledTables(roster);
  const graph: Graph = new Map();
  for (const [id, { successors, fingers }] of tables) {
    for (const other of [successors[0], ...fingers.values()]) connect(graph, id, other.id);
  }
  const idleLinks = degrees(graph);
  const spread = radius(
    graph,
    roster.seatsOf(ZERO).map(({ id }) => id),
  );
  const shares = new Map<Hex, number>();
  for (const { range, seats } of roster.segments(EVERYTHING)) {
    for (const { id } of seats) {
      shares.set(id, (shares.get(id) ?? 0) + shareOf(range));
      for (const fellow of seats) connect(graph, id, fellow.id);
    }
  }
  return {
    nodes: roster.members.length,
    ring: how,
    'lookup hops': meanAndMost(await hopsOf(roster, tables)),
    'Chord neighbours': idleLinks,
    'with fellow seats': degrees(graph),
    'load, most over mean': (Math.max(...shares.values()) / mean([...shares.values()])).toFixed(2),
    'keys moved by a join': `${(100 * movedByJoin(roster)).toPrecision(2)}%`,
    'hops for an epoch to reach all': spread,
  };
}

/** What it costs each node and each client to check and adopt one epoch. */
function epochCostOf(nodes: number): Row {
  const ring = new VirtualRing({ nodes });
  const entries = Array.from({ length: EPOCHS }, (_, at) =>
    at % 2 === 0 ? ring.change('evict', ring.nodes[0].id) : ring.change('join', ring.nodes[0].id),
  );
  const { chain } = ring.client().withOwnChain();
  collectGarbage();
  const heapBefore = process.memoryUsage().heapUsed;
  const cpuBefore = process.cpuUsage();
  for (const entry of entries) {
    assert(chain.isNext(entry), 'the entry is certified');
    chain.append(entry);
  }
  const { user, system } = process.cpuUsage(cpuBefore);
  collectGarbage();
  const keptBytes = process.memoryUsage().heapUsed - heapBefore;
  return {
    nodes: ring.nodes.length,
    'CPU, ms': ((user + system) / 1000 / chain.entries.length).toFixed(1),
    'memory kept, KB': Math.round(keptBytes / 1000 / chain.entries.length),
    'chain entry, bytes': encode(chainEntry, entries[0]).length,
  };
}

async function liveFiguresOf(nodes: number): Promise<Row> {
  const ring = await new VirtualRing({ nodes }).start(80_000);
  const before = { ...ring.network.sent };
  const seconds = 30;
  await ring.time.run(1000 * seconds);
  const { messages, bytes } = ring.network.sent;
  const links = ring.nodes.map(({ overlay }) => new Set(Array.from(overlay.links(), ({ peer }) => peer.id)).size);
  const { wrong, hops } = await ring.sampleLookups(LOOKUPS);
  assert(wrong === 0, 'every lookup finds the owner');
  return {
    nodes,
    'lookup hops': meanAndMost(hops.map((count) => count - 1)),
    'nodes linked': meanAndMost(links),
    'idle messages a second': ((messages - before.messages) / nodes / seconds).toFixed(1),
    'idle bytes a second': Math.round((bytes - before.bytes) / nodes / seconds),
  };
}

console.log(`f = 1. Node ${process.version} on ${cpus()[0].model}. A pair of figures is the mean and the most.`);

const shapes: Row[] = [];
let grown = found(4);
for (const size of SIZES) {
  grown = grow(grown, size);
  shapes.push(await shapeOf('founded', found(size)), await shapeOf('grown from 4', grown));
}
printTable("Chord's rules on settled tables", shapes);

// The first run pays for compiling.
epochCostOf(100);
printTable('One epoch, on each node and client, without its 2f+1 signature checks', SIZES.map(epochCostOf));

const live: Row[] = [];
for (const size of SIZES) if (size <= MOST_LIVE_NODES) live.push(await liveFiguresOf(size));
printTable('The overlay and Chord running on a virtual network, for each node', live);
