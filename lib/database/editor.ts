/** The only code that puts and deletes keys. It keeps the index, the log, the graves and the leases' keys in step. */
import { EMPTY, fromHex, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_CHANGED_KEY_BYTES, MAX_CHANGED_ROWS } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { NO_LEASE, type LeaseId } from '../protocol/database.ts';
import { positionOf, type Position } from '../protocol/events.ts';
import type { Forest } from '../tree/forest.ts';
import { beginFields } from '../wire/fields.ts';
import {
  ATTACHED,
  GRAVES,
  INDEX,
  LINKED_VALUE_BYTES,
  LINKS,
  LOG,
  NOWHERE,
  SALT_BYTES,
  costOf,
  decodeLink,
  encodeIndexed,
  encodeLogged,
  hashOfValue,
  linkAfter,
  writeLink,
  type Indexed,
  type Link,
  type Logged,
  type Stamped,
  type Totals,
} from './records.ts';
import type { Work } from './work.ts';

export interface Desk {
  readonly forest: Forest;
  readonly hasher: Hasher;
  readonly slot: number;
}

const NO_SALT = Buffer.alloc(SALT_BYTES);

export class Editor {
  /** How many changes the revision that is being made has. */
  changes = 0;
  private readonly desk: Desk;
  private readonly totals: Totals;
  private readonly work: Work;
  private readonly secret: Hex;
  /** 0, or `STAGING` for a restore. */
  private readonly offset: number;

  constructor(desk: Desk, totals: Totals, work: Work, secret: Hex, offset = 0) {
    this.desk = desk;
    this.totals = totals;
    this.work = work;
    this.secret = secret;
    this.offset = offset;
  }

  /** `old` is what the index has for the key. */
  put(key: Buffer, value: Buffer, lease: LeaseId, old: Indexed | undefined): void {
    const at = this.nextPosition();
    const createRevision = old?.createRevision ?? this.totals.revision;
    this.place(key, value, { at, createRevision, version: (old?.version ?? 0) + 1, lease }, old);
  }

  place(key: Buffer, value: Buffer, stamped: Stamped, old: Indexed | undefined): void {
    const { forest, hasher } = this.desk;
    const { offset } = this;
    const salt = fromHex(hasher.hash(Domain.salt, this.secret, key).slice(0, 2 * SALT_BYTES));
    this.work.change(key, value.length);
    const grave = old ? undefined : forest.tree(GRAVES + offset).get(key);
    const before = grave ? decodeLink(grave) : old;
    if (grave) forest.delete(GRAVES + offset, key);
    const link = linkAfter(before, stamped.at);
    const logged = this.log(key, value, salt, stamped, before, link);
    forest.put(INDEX + offset, key, encodeIndexed(link, logged, hashOfValue(hasher, salt, value)));
    this.totals.liveBytes += old ? value.length - old.valueBytes : costOf(key, value.length);
    this.moveBetweenLeases(key, old?.lease ?? NO_LEASE, stamped.lease);
  }

  /** Takes back what `place` did for a key without a past. */
  unplace(key: Buffer, old: Indexed): void {
    const { forest } = this.desk;
    forest.delete(INDEX + this.offset, key);
    forest.delete(LOG + this.offset, fromHex(old.at));
    this.totals.liveBytes -= costOf(key, old.valueBytes);
    this.totals.logBytes -= costOf(key, old.valueBytes);
    this.moveBetweenLeases(key, old.lease, NO_LEASE);
  }

  delete(key: Buffer, old: Indexed): void {
    const { forest } = this.desk;
    this.work.change(key, 0);
    const link = linkAfter(old, this.nextPosition());
    this.log(key, EMPTY, NO_SALT, { at: link.at, createRevision: 0, version: 0, lease: NO_LEASE }, old, link);
    forest.delete(INDEX, key);
    forest.put(GRAVES, key, writeLink(link).end());
    this.totals.liveBytes -= costOf(key, old.valueBytes);
    this.moveBetweenLeases(key, old.lease, NO_LEASE);
  }

  /** The first change makes a revision. */
  private nextPosition(): Position {
    if (this.changes === 0) this.totals.revision++;
    return positionOf(this.totals.revision, this.changes++);
  }

  private log(
    key: Buffer,
    value: Buffer,
    salt: Buffer,
    stamped: Stamped,
    before: Link | undefined,
    { far }: Link,
  ): Logged {
    const { at, createRevision, version, lease } = stamped;
    const logged = {
      at,
      createRevision,
      version,
      lease,
      previous: before?.at ?? NOWHERE,
      far,
      salt,
      key,
      value,
    };
    this.desk.forest.put(LOG + this.offset, fromHex(at), encodeLogged(logged));
    // A restored key has no past.
    if (value.length > LINKED_VALUE_BYTES && this.offset === 0)
      this.desk.forest.put(LINKS, fromHex(at), fromHex(logged.previous + far));
    this.totals.logBytes += costOf(key, value.length);
    return logged;
  }

  /** A lease holds no more than one transaction may delete, so that its end always fits a slot. */
  private moveBetweenLeases(key: Buffer, from: LeaseId, to: LeaseId): void {
    if (from === to) return;
    const { forest } = this.desk;
    const tree = ATTACHED + this.offset;
    for (const [lease, sign] of [
      [from, -1],
      [to, 1],
    ] as const) {
      if (lease === NO_LEASE) continue;
      const id = fromHex(lease);
      const held = forest.tree(tree).get(id);
      const keys = (held?.readUInt32BE(0) ?? 0) + sign;
      const bytes = (held?.readUInt32BE(4) ?? 0) + sign * key.length;
      if (keys > MAX_CHANGED_ROWS || bytes > MAX_CHANGED_KEY_BYTES) {
        const limit = `${MAX_CHANGED_ROWS} keys, of ${MAX_CHANGED_KEY_BYTES} bytes in all`;
        throw new RingfortError('TOO_LARGE', `a lease holds up to ${limit}: use several leases`);
      }
      if (keys === 0) forest.delete(tree, id);
      else forest.put(tree, id, beginFields().uint32(keys).uint32(bytes).end());
      if (sign < 0) forest.delete(tree, Buffer.concat([id, key]));
      else forest.put(tree, Buffer.concat([id, key]), EMPTY);
    }
  }
}
