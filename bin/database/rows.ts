/** What put, get, delete, list, watch and history do with --db. */
import { verifyReceipt } from '../../actors/client/verify-receipt.ts';
import { fromBase64 } from '../../lib/base/bytes.ts';
import { RingfortError, noAnswer } from '../../lib/base/errors.ts';
import { MAX_TRANSACTION_BYTES } from '../../lib/base/limits.ts';
import { plural } from '../../lib/base/text.ts';
import type { Client } from '../../lib/client/api.ts';
import type { Database, Row } from '../../lib/client/database/api.ts';
import { Exit, Failure } from '../shell/failure.ts';
import type { RingOptions } from '../shell/options.ts';
import { isStdout } from '../shell/paths.ts';
import { note, printJson, printResult, shellWord } from '../shell/print.ts';
import { clientAccess, withAccess, withClient } from '../shell/reach.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';
import { describeValue, printValue, readValueFromStdin, warnOfSlip, writeReceipt } from '../shell/values.ts';
import { describeKey, keyFields, rowFields } from './forms.ts';
import { changesOf, type Change } from './history.ts';

/** Each command has some of them. */
export interface RowFlags extends RingOptions {
  db: string;
  keyBase64?: boolean;
  prefix?: boolean;
  revision?: number;
  ifRevision?: number;
  afterRevision?: number;
  ttl?: number;
  receipt?: string;
}

function withDatabase<T>(flags: RowFlags, use: (db: Database) => Promise<T>): Promise<T> {
  return withClient(flags, (client) => use(client.database(flags.db)));
}

function keyOf(word: string, { keyBase64 }: RowFlags): Buffer {
  const key = keyBase64 ? fromBase64(word) : Buffer.from(word);
  if (key) return key;
  throw new Failure(
    Exit.usage,
    `${JSON.stringify(word.slice(0, 60))} is not base64`,
    'For text, leave --key-base64 out.',
  );
}

function notFound(word: string, { db, prefix, revision, receipt }: RowFlags): Failure {
  const what = prefix ? `no key starts with ${JSON.stringify(word)}` : `key ${JSON.stringify(word)} not found`;
  return new Failure(
    Exit.notFound,
    `${what} in database ${JSON.stringify(db)}${revision ? ` at revision ${revision}` : ''}`,
    receipt === undefined ? `"ringfort list --db ${shellWord(db)}" shows the keys.` : 'The receipt proves its absence.',
  );
}

/** The usual advice names the table's version. */
function explainMismatch(error: unknown, { db }: RowFlags): never {
  if (!(error instanceof RingfortError) || error.code !== 'VERSION_MISMATCH') throw error;
  const nextStep = `Nothing changed. "ringfort get KEY --db ${shellWord(db)} --json" shows its modRevision.`;
  throw new Failure(Exit.mismatch, error.message, nextStep);
}

export async function put(word: string, given: string | undefined, flags: RowFlags): Promise<void> {
  const { ttl, ifRevision } = flags;
  const key = keyOf(word, flags);
  const access = await clientAccess(flags);
  const value = given ?? (await readValueFromStdin(MAX_TRANSACTION_BYTES - key.length));
  const result = await withAccess(access, flags, async (client) => {
    const db = client.database(flags.db);
    const lease = ttl === undefined ? undefined : await db.lease({ ttl, renew: false });
    try {
      return { ...(await db.put(key, value, { ifRevision, lease: lease?.id })), lease: lease?.id };
    } catch (error) {
      // A put that may have been applied has to keep its time.
      const isRefused = error instanceof RingfortError && !['OUTCOME_UNKNOWN', 'UNAVAILABLE'].includes(error.code);
      if (isRefused) await lease?.revoke().catch(noAnswer);
      return explainMismatch(error, flags);
    }
  });
  warnOfSlip(given, value);
  await printResult(flags, result, String(result.revision));
}

/** The row comes out of the receipt, since a second read might find another. */
async function getWithReceipt(client: Client, name: string, key: Buffer, path: string): Promise<Row | undefined> {
  const receipt = await client.database(name).receipt(key);
  await writeReceipt(path, receipt);
  return verifyReceipt(receipt, client.id).row;
}

function getPrefix(word: string, flags: RowFlags): Promise<void> {
  const prefix = keyOf(word, flags);
  return withDatabase(flags, async (db) => {
    let found = false;
    for await (const row of db.scan({ prefix }, { revision: flags.revision })) {
      found = true;
      await printResult(flags, rowFields(row), `${describeKey(row.rawKey)}\t${describeValue(row.value)}`);
    }
    if (!found) throw notFound(word, flags);
  });
}

export async function get(word: string, flags: RowFlags): Promise<void> {
  if (flags.prefix) return getPrefix(word, flags);
  const { db, receipt, revision } = flags;
  const key = keyOf(word, flags);
  const row = await withClient(flags, (client) =>
    receipt === undefined ? client.database(db).get(key, { revision }) : getWithReceipt(client, db, key, receipt),
  );
  if (!row) throw notFound(word, flags);
  if (receipt !== undefined && isStdout(receipt)) return;
  await (flags.json ? printJson(rowFields(row)) : printValue(row.value));
}

export async function deleteKeys(word: string, flags: RowFlags): Promise<void> {
  const { prefix, ifRevision } = flags;
  const key = keyOf(word, flags);
  const result = await withDatabase(flags, (db) =>
    db.delete(prefix ? { prefix: key } : key, { ifRevision }).catch((error: unknown) => explainMismatch(error, flags)),
  );
  if (result.deleted > 0 || flags.json) await printResult(flags, result, String(result.revision));
  if (result.deleted === 0) throw notFound(word, flags);
  if (prefix && process.stderr.isTTY) note(`Deleted ${plural(result.deleted, 'key')}.`);
}

export function list(word: string, flags: RowFlags): Promise<void> {
  const prefix = keyOf(word, flags);
  return withDatabase(flags, async (db) => {
    for await (const { rawKey } of db.scan({ prefix }, { keysOnly: true, revision: flags.revision }))
      await printResult(flags, keyFields(rawKey), describeKey(rawKey));
  });
}

function printChange({ revision, rawKey, row }: Change, flags: RowFlags): Promise<void> {
  const fields = row ? rowFields(row) : { ...keyFields(rawKey), deleted: true };
  const cells = [revision, ...(flags.prefix ? [describeKey(rawKey)] : []), describeValue(row?.value)];
  return printResult(flags, { revision, ...fields }, cells.join('\t'));
}

export function history(word: string, flags: RowFlags): Promise<void> {
  const key = keyOf(word, flags);
  return withDatabase(flags, async (db) => {
    let found = false;
    for await (const change of changesOf(db, key, { timeout: flags.timeout })) {
      found = true;
      await printChange(change, flags);
    }
    if (!found) throw notFound(word, flags);
  });
}

export function watch(word: string, flags: RowFlags): Promise<void> {
  const key = keyOf(word, flags);
  return withDatabase(flags, async (db) => {
    const signal = stopSignal();
    async function follow(): Promise<void> {
      // With a revision to start from, it waits out an unreachable ring from the start.
      const { revision: present } = await db.info({
        timeout: flags.afterRevision === undefined ? undefined : Infinity,
      });
      const { afterRevision = present } = flags;
      if (afterRevision > present)
        note(`Warning: the database is at revision ${present}, so changes up to ${afterRevision} are not shown.`);
      if (process.stderr.isTTY) note(`Watching ${JSON.stringify(word)} after revision ${afterRevision}. Ctrl-C stops.`);
      const revisions = db.watch(flags.prefix ? { prefix: key } : key, { afterRevision, previous: false, signal });
      for await (const { revision, events } of revisions)
        for (const event of events) await printChange({ revision, ...event }, flags);
    }
    function explainGap(error: unknown): never {
      if (!(error instanceof RingfortError) || error.code !== 'COMPACTED') throw error;
      const nextStep = 'The database was compacted, dropped or imported. Read the keys again, and watch from there.';
      throw new Failure(Exit.notFound, error.message, nextStep);
    }
    // The loop may be waiting for a reader that has stopped reading.
    await Promise.race([whenAborted(signal), follow().catch(explainGap)]);
  });
}
