/** What a node has on disk of one large entity: checkpoints, and the steps from each whole one on. */
import { short, type Hex } from '../base/bytes.ts';
import type { Step } from '../protocol/large.ts';
import type { Head } from '../protocol/head.ts';
import { step } from '../protocol/large.ts';
import type { Store } from '../seat/store.ts';
import { decode } from '../wire/codec.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';

export interface Checkpoint {
  slot: number;
  /** Or else a copy has begun it, and may have been given up. */
  isWhole: boolean;
  /** Roughly what it and the steps before it have added to the disk. */
  bytes: number;
}

/** Before its first slot, an entity has no pages. */
const NOTHING: Checkpoint = { slot: 0, isWhole: true, bytes: 0 };

export function decodeStock(stock: Buffer | undefined): Checkpoint[] {
  if (!stock?.length) return [NOTHING];
  return new FieldReader(stock).list((from) => ({
    slot: from.uint48(),
    isWhole: from.byte() === 1,
    bytes: from.uint48(),
  }));
}

/** Oldest first. */
export function checkpointsOf(store: Pick<Store, 'stocks'>, key: Hex): Checkpoint[] {
  return decodeStock(store.stocks().get(key));
}

export function latestWhole(checkpoints: Checkpoint[]): Checkpoint {
  return checkpoints.findLast(({ isWhole }) => isWhole) as Checkpoint;
}

export function encodeStock(checkpoints: Checkpoint[]): Buffer {
  const out = beginFields().uint32(checkpoints.length);
  for (const { slot, isWhole, bytes } of checkpoints) out.uint48(slot).byte(Number(isWhole)).uint48(bytes);
  return Buffer.from(out.end());
}

export function putCheckpoints(store: Store, key: Hex, checkpoints: Checkpoint[]): void {
  store.putStock(key, encodeStock(checkpoints));
}

export function addCheckpoint(store: Store, key: Hex, added: Checkpoint): void {
  const others = checkpointsOf(store, key).filter(({ slot }) => slot !== added.slot);
  putCheckpoints(
    store,
    key,
    [...others, added].sort((a, b) => a.slot - b.slot),
  );
}

export function stepAt(store: Pick<Store, 'step'>, key: Hex, slot: number): Step | undefined {
  const stored = store.step(key, slot);
  return stored && decode(step, stored);
}

/** Undefined for the checkpoint before the first slot. */
export function headOfCheckpoint(store: Pick<Store, 'step' | 'damaged'>, key: Hex, slot: number): Head | undefined {
  const head = slot === 0 ? undefined : stepAt(store, key, slot)?.head;
  if (slot > 0 && !head) throw store.damaged(`entity ${short(key)} lacks the head of its checkpoint at slot ${slot}`);
  return head;
}
