/** The only code that puts and deletes keys. It keeps the index, the log, the graves and the leases' keys in step. */
import { EMPTY, fromHex, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_CHANGED_KEY_BYTES, MAX_CHANGED_ROWS } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { NO_LEASE, type LeaseId } from '../protocol/database.ts';
import { positionOf, type Position } from '../protocol/events.ts';
import type { Edit } from '../tree/draft.ts';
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
    const logged = this.logged(key, value, salt, stamped, before, link);
    const at = fromHex(link.at);
    forest.put(LOG + offset, at, encodeLogged(logged));
    // A restored key has no past.
    if (value.length > LINKED_VALUE_BYTES && offset === 0) forest.put(LINKS, at, fromHex(logged.previous + link.far));
    forest.put(INDEX + offset, key, encodeIndexed(link, logged, hashOfValue(hasher, salt, value)));
    this.totals.liveBytes += old ? value.length - old.valueBytes : costOf(key, value.length);
    if (old?.lease === stamped.lease) return;
    this.attach(old?.lease ?? NO_LEASE, [key], -1);
    this.attach(stamped.lease, [key], 1);
  }

  /** Takes back what `place` did for a key without a past. */
  unplace(key: Buffer, old: Indexed): void {
    const { forest } = this.desk;
    forest.delete(INDEX + this.offset, key);
    forest.delete(LOG + this.offset, fromHex(old.at));
    this.totals.liveBytes -= costOf(key, old.valueBytes);
    this.totals.logBytes -= costOf(key, old.valueBytes);
    this.attach(old.lease, [key], -1);
  }

  /** The keys are in ascending order, so that each tree takes them as one run. */
  delete(doomed: [key: Buffer, old: Indexed][]): void {
    const { forest } = this.desk;
    const [log, index, graves]: [Edit[], Edit[], Edit[]] = [[], [], []];
    const leased = new Map<LeaseId, Buffer[]>();
    for (const [key, old] of doomed) {
      this.work.change(key, 0);
      const link = linkAfter(old, this.nextPosition());
      const stamped = { at: link.at, createRevision: 0, version: 0, lease: NO_LEASE };
      log.push({ key: fromHex(link.at), value: encodeLogged(this.logged(key, EMPTY, NO_SALT, stamped, old, link)) });
      index.push({ key, value: null });
      graves.push({ key, value: writeLink(link).end() });
      if (!leased.get(old.lease)?.push(key)) leased.set(old.lease, [key]);
      this.totals.liveBytes -= costOf(key, old.valueBytes);
    }
    forest.set(LOG, log);
    forest.set(INDEX, index);
    forest.set(GRAVES, graves);
    for (const [lease, keys] of leased) this.attach(lease, keys, -1);
  }

  /** The first change makes a revision. */
  private nextPosition(): Position {
    if (this.changes === 0) this.totals.revision++;
    return positionOf(this.totals.revision, this.changes++);
  }

  /** Makes a change's entry for the log, and counts it. */
  private logged(
    key: Buffer,
    value: Buffer,
    salt: Buffer,
    stamped: Stamped,
    before: Link | undefined,
    { far }: Link,
  ): Logged {
    const { at, createRevision, version, lease } = stamped;
    this.totals.logBytes += costOf(key, value.length);
    return { at, createRevision, version, lease, previous: before?.at ?? NOWHERE, far, salt, key, value };
  }

  /** A lease holds no more than one transaction may delete, so that its end always fits a slot. */
  private attach(lease: LeaseId, moved: Buffer[], sign: 1 | -1): void {
    if (lease === NO_LEASE) return;
    const { forest } = this.desk;
    const tree = ATTACHED + this.offset;
    const id = fromHex(lease);
    const held = forest.tree(tree).get(id);
    const keys = (held?.readUInt32BE(0) ?? 0) + sign * moved.length;
    const bytes = moved.reduce((sum, { length }) => sum + sign * length, held?.readUInt32BE(4) ?? 0);
    if (keys > MAX_CHANGED_ROWS || bytes > MAX_CHANGED_KEY_BYTES) {
      const limit = `${MAX_CHANGED_ROWS} keys, of ${MAX_CHANGED_KEY_BYTES} bytes in all`;
      throw new RingfortError('TOO_LARGE', `a lease holds up to ${limit}: use several leases`);
    }
    if (keys === 0) forest.delete(tree, id);
    else forest.put(tree, id, beginFields().uint32(keys).uint32(bytes).end());
    forest.set(
      tree,
      moved.map((key) => ({ key: Buffer.concat([id, key]), value: sign < 0 ? null : EMPTY })),
    );
  }
}
