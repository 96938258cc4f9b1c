/** A database's lines in a backup: its settings, its rows and leases, and an end with its revision. */
import * as z from 'zod';
import { LEAST_LEASE_MS, MAX_LEASE_MS, MAX_RESTORED_REVISION, MAX_TRANSACTION_BYTES } from '../../lib/base/limits.ts';
import type { DatabaseEntry } from '../../lib/client/backup/lines.ts';
import { deletionOf, type DatabaseItem } from '../../lib/client/database/dump.ts';
import { NO_LEASE, type Pair } from '../../lib/protocol/database.ts';
import { Fields, ROW, name, number, uint48 } from './fields.ts';
import type { Item } from './json-items.ts';

const revision: z.ZodType<number> = uint48.refine(
  (each) => each > 0 && each < MAX_RESTORED_REVISION,
  'must be above 0, and below 2^47',
);
const leaseId = z
  .string('must be a string, in quotes')
  .regex(/^(?!0+$)[0-9a-f]{16}$/i, 'must be 16 hex digits, and not 0')
  .toLowerCase();
const eitherValue = { value: ROW.text.optional(), valueBase64: ROW.base64.optional() };
const eitherKey = { row: ROW.textKey.optional(), rowBase64: ROW.base64Key.optional() };

const startLine = z.strictObject({ database: name, keep: uint48, keepFor: uint48, quota: uint48 });
const rowLine = z.strictObject({
  ...eitherKey,
  ...eitherValue,
  createRevision: revision,
  modRevision: revision,
  version: revision,
  lease: leaseId.default(NO_LEASE),
});
const deletedLine = z.strictObject({ ...eitherKey, deleted: z.literal(true, 'must be true') });
const leaseLine = z.strictObject({
  lease: leaseId,
  ttl: uint48.refine(
    (ms) => ms >= LEAST_LEASE_MS && ms <= MAX_LEASE_MS,
    `must be from ${LEAST_LEASE_MS} to ${MAX_LEASE_MS} ms`,
  ),
});
const endLine = z.strictObject({ endDatabase: name, revision });
const abandonedLine = z.strictObject({ endDatabase: name, abandoned: z.literal(true, 'must be true') });
/** Of a table's export, of `get --json`, or made by hand. */
const keyLine = z.strictObject({
  key: ROW.textKey.optional(),
  keyBase64: ROW.base64Key.optional(),
  ...eitherValue,
  createRevision: number,
  modRevision: number,
  version: number,
  lease: leaseId.optional(),
});

/** Bytes are given as text under `field`, or in base64. */
function either(fields: Fields, field: string, text: Buffer | undefined, base64: Buffer | undefined): Buffer {
  if (text && base64) throw fields.fault(`"${field}" and "${field}Base64" are both given; keep one`);
  const given = text ?? base64;
  if (!given) throw fields.fault(`"${field}" is missing`);
  return given;
}

function sized(fields: Fields, pair: Pair): Pair {
  if (pair.key.length + pair.value.length <= MAX_TRANSACTION_BYTES) return pair;
  throw fields.fault(`the key and its value are over the limit of ${MAX_TRANSACTION_BYTES} bytes`);
}

/** A key that has no revisions yet has them at 0. */
export function loosePair(fields: Fields, key: Buffer, value: Buffer): Pair {
  return sized(fields, { key, value, createRevision: 0, modRevision: 0, version: 1, lease: NO_LEASE });
}

export function pairInKeyLine(fields: Fields): Pair {
  const { key, keyBase64, value, valueBase64 } = fields.as(keyLine);
  return loosePair(fields, either(fields, 'key', key, keyBase64), either(fields, 'value', value, valueBase64));
}

export function isRowLine(fields: Fields): boolean {
  return fields.has('row') || fields.has('rowBase64');
}

function pairInRowLine(fields: Fields): Pair {
  if (fields.has('deleted')) {
    const { row, rowBase64 } = fields.as(deletedLine);
    return deletionOf(either(fields, 'row', row, rowBase64));
  }
  const { row, rowBase64, value, valueBase64, createRevision, modRevision, version, lease } = fields.as(rowLine);
  if (createRevision > modRevision) throw fields.fault('"createRevision" is above "modRevision"');
  const [key, bytes] = [either(fields, 'row', row, rowBase64), either(fields, 'value', value, valueBase64)];
  return sized(fields, { key, value: bytes, createRevision, modRevision, version, lease });
}

export function databaseStartingAt(path: string, lines: AsyncIterator<Item>, start: Fields): DatabaseEntry {
  const { database, ...settings } = start.as(startLine);
  const cutOff = (at: Fields): Error =>
    at.fault(`database ${JSON.stringify(database)} is cut off here: it has no "endDatabase" line; export it again`);
  async function* items(): AsyncGenerator<DatabaseItem> {
    for (let fields = start; ;) {
      const next = await lines.next();
      if (next.done) throw cutOff(fields);
      fields = new Fields(path, next.value);
      if (isRowLine(fields) || fields.has('modRevision')) yield pairInRowLine(fields);
      else if (fields.has('lease')) {
        const { lease, ttl } = fields.as(leaseLine);
        yield { id: lease, ttl };
      } else if (fields.has('endDatabase')) {
        const end = fields.has('abandoned') ? fields.as(abandonedLine) : fields.as(endLine);
        if (end.endDatabase !== database) throw cutOff(fields);
        if ('revision' in end) yield { revision: end.revision };
        return;
      } else throw cutOff(fields);
    }
  }
  return { kind: 'database', name: database, settings, items: items() };
}
