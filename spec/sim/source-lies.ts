/** What a faulty node can answer when another takes over from it or catches up with it. */
import { ZERO } from '../../lib/base/bytes.ts';
import {
  fetchCall,
  isReadyCall,
  listingCall,
  pastCall,
  summariesCall,
  type Item,
  type Listed,
} from '../../lib/protocol/recovery.ts';
import { shift } from '../../lib/ring/keys.ts';
import type { Call, Message } from '../../lib/wire/message.ts';
import type { Envelope } from './wire.ts';
import type { World } from './world.ts';

export const SOURCE_LIES = ['hides keys', 'invents keys', 'serves old state', 'alters values', 'stalls'] as const;
export type SourceLie = (typeof SOURCE_LIES)[number];

const RECOVERY_CALLS = new Set([listingCall, fetchCall, pastCall, summariesCall, isReadyCall].map(({ name }) => name));
const MADE_UP = Buffer.from('made up');

/** Returns what to send in place of a message, or undefined if it has nothing to do with recovery. */
export function lieAsSource(world: World, lie: SourceLie, { name, message, args }: Envelope): Message[] | undefined {
  if (!RECOVERY_CALLS.has(name) || message.kind === 'call' || message.kind === 'notice') return undefined;
  const answer = <R>(call: Call<any, R>, result: R): Message[] => [
    { kind: 'result', id: message.id, body: call.result.write(result) },
  ];
  const honest = <R>(call: Call<any, R[]>): R[] => (message.kind === 'result' ? call.result.read(message.body) : []);
  if (name === isReadyCall.name) return answer(isReadyCall, true);
  if (name === listingCall.name) {
    world.reached.add('lying source');
    return answer(listingCall, listingOf(lie, honest(listingCall), listingCall.args.read(args).range));
  }
  // It lists promptly, so that it is among the first 2f+1, and only then falls silent.
  if (lie === 'stalls') return [];
  if (name !== fetchCall.name) return [message];
  const wanted = fetchCall.args.read(args);
  return answer(
    fetchCall,
    honest(fetchCall).map((item, at) => itemOf(world, lie, item, wanted[at]?.key ?? ZERO)),
  );
}

function listingOf(lie: SourceLie, entries: Listed[], range: { first: string; last: string }): Listed[] {
  if (lie === 'hides keys') return [];
  if (lie === 'serves old state') return entries.map(({ key }) => ({ key, slot: 1, lock: null }));
  if (lie !== 'invents keys') return entries;
  const invented = { key: range.first, slot: 7, lock: null };
  const inflated = entries.map((entry) => ({ ...entry, slot: entry.slot + 1, lock: { epoch: 0, round: 9 } }));
  const last = { ...invented, key: shift(range.first, 1n) };
  return last.key < (entries[0]?.key ?? range.last) ? [invented, last, ...inflated] : inflated;
}

function itemOf(world: World, lie: SourceLie, item: Item, key: string): Item {
  const nothing = { head: null, blob: null, lock: null, past: [] };
  if (lie === 'hides keys') return nothing;
  if (lie === 'serves old state') return { ...nothing, head: world.checks.first.get(key) ?? null };
  const head = item.head ?? [...world.checks.first.values()][0];
  if (!head) return item;
  if (lie === 'invents keys') return { ...item, head: { ...head, slot: head.slot + 1 } };
  if (item.past.length > 0 && world.random.chance(0.5)) {
    return { ...item, past: item.past.map((past) => ({ ...past, value: MADE_UP })) };
  }
  return { ...item, head: { ...head, value: MADE_UP } };
}
