/** A lease is a timer with keys attached. */
import { EMPTY, fromHex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { LEAST_LEASE_MS, MAX_CHANGED_ROWS, MAX_LEASES, MAX_LEASE_MS, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import { NO_LEASE, timerOfLease, type Granted, type LeaseId } from '../protocol/database.ts';
import { TIMERS } from '../protocol/large.ts';
import { decodeTimer, encodeTimer } from '../protocol/timers.ts';
import type { Trees } from '../tree/forest.ts';
import { keyAfter, spanOfPrefix } from '../tree/tree.ts';
import type { Desk, Editor } from './editor.ts';
import { ATTACHED, type Indexed } from './records.ts';
import type { View } from './view.ts';

const LEASE_TIMERS = spanOfPrefix(Buffer.of(0));

export function countLeases(trees: Trees): number {
  return trees.tree(TIMERS).count(LEASE_TIMERS);
}

export function leaseOfTimer(id: Buffer): LeaseId | undefined {
  return id[0] === 0 ? id.toString('hex', 1) : undefined;
}

/** Throws `LEASE_EXPIRED` if there is no such lease. */
export function ttlOf(trees: Trees, id: LeaseId, offset = 0): number {
  const timer = trees.tree(TIMERS + offset).get(timerOfLease(id));
  if (!timer) throw new RingfortError('LEASE_EXPIRED', `lease ${id} has ended, or never was`);
  return decodeTimer(timer).ms;
}

export function checkLease({ id, ttl }: Granted): void {
  if (id !== NO_LEASE && ttl >= LEAST_LEASE_MS && ttl <= MAX_LEASE_MS) return;
  const text = `a lease has an id above 0, and a ttl from ${LEAST_LEASE_MS} to ${MAX_LEASE_MS} ms`;
  throw new RingfortError('INVALID_ARGUMENT', text);
}

export function grant({ forest, slot }: Desk, { id, ttl }: Granted): void {
  const timers = forest.tree(TIMERS);
  checkLease({ id, ttl });
  if (timers.get(timerOfLease(id))) {
    throw new RingfortError('INVALID_ARGUMENT', `lease ${id} exists already`, { reason: 'lease-exists' });
  }
  if (timers.count(LEASE_TIMERS) >= MAX_LEASES)
    throw new RingfortError('NO_SPACE', `a database has up to ${MAX_LEASES} leases`);
  forest.put(TIMERS, timerOfLease(id), encodeTimer({ slot, ms: ttl }));
}

/** Returns its ttl. */
export function renew({ forest, slot }: Desk, id: LeaseId): number {
  const ms = ttlOf(forest, id);
  forest.put(TIMERS, timerOfLease(id), encodeTimer({ slot, ms }));
  return ms;
}

/** In order, from `start` on. */
export function keysOf(trees: Trees, id: LeaseId, start: Buffer, limit: number): Buffer[] {
  const prefix = fromHex(id);
  const span = { ...spanOfPrefix(prefix), start: Buffer.concat([prefix, start.length > 0 ? start : Buffer.of(0)]) };
  return trees
    .tree(ATTACHED)
    .take(span, limit)
    .map(([key]) => key.subarray(prefix.length));
}

/** Deletes its keys in one revision. Its timer is the caller's to remove. */
export function release(view: View, editor: Editor, id: LeaseId): void {
  editor.delete(keysOf(view.trees, id, EMPTY, MAX_CHANGED_ROWS).map((key) => [key, view.indexed(key) as Indexed]));
}

export function leasesAfter(trees: Trees, after: LeaseId): Granted[] {
  const rows = trees.tree(TIMERS).take({ ...LEASE_TIMERS, start: keyAfter(timerOfLease(after)) }, MAX_PAGE_ENTRIES);
  return rows.map(([id, timer]) => ({ id: leaseOfTimer(id) as LeaseId, ttl: decodeTimer(timer).ms }));
}
