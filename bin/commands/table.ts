/** put, get and delete, on the table. With --db they are handed on. */
import { Option, type Command } from 'commander';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { mapAhead } from '../../lib/base/map-ahead.ts';
import type { Client, Found } from '../../lib/client/api.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import { revisionOption, ttlOption, withDatabaseOptions } from '../shell/database-options.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { isStdout } from '../shell/paths.ts';
import { printJson, printResult, printable } from '../shell/print.ts';
import { clientAccess, withAccess, withClient } from '../shell/reach.ts';
import { describeValue, printValue, readValueFromStdin, warnOfSlip, writeReceipt } from '../shell/values.ts';

const READS_AT_ONCE = 16;

interface WriteFlags extends RingOptions {
  ifVersion?: number;
}

export function hasDatabase<F extends RingOptions & { db?: string }>(flags: F): flags is F & { db: string } {
  return flags.db !== undefined;
}

export const onDatabase = (): Promise<typeof import('../database/rows.ts')> => import('../database/rows.ts');

export function noSuchKey(key: string): Failure {
  return new Failure(Exit.notFound, `key ${JSON.stringify(key)} not found`, '"ringfort list" shows the keys.');
}

async function put(key: string, given: string | undefined, flags: WriteFlags): Promise<void> {
  if (hasDatabase(flags)) return (await onDatabase()).put(key, given, flags);
  const access = await clientAccess(flags);
  const value = given ?? (await readValueFromStdin(MAX_VALUE_BYTES));
  const result = await withAccess(access, flags, (client) => client.put(key, value, { ifVersion: flags.ifVersion }));
  warnOfSlip(given, value);
  await printResult(flags, result, String(result.version));
}

/** The value comes out of the receipt, since a second read might find another. */
async function getWithReceipt(client: Client, key: string, path: string): Promise<Found | undefined> {
  const receipt = await client.receipt(key);
  if (!receipt) return undefined;
  await writeReceipt(path, receipt);
  return { version: receipt.version, value: Buffer.from(receipt.valueBase64, 'base64') };
}

function getPrefix(prefix: string, flags: RingOptions): Promise<void> {
  return withClient(flags, async (client) => {
    const read = async (key: string): Promise<[string, Found | undefined]> => [key, await client.get(key)];
    let hasAny = false;
    for await (const [key, found] of mapAhead(client.list(prefix), READS_AT_ONCE, read)) {
      // It was deleted since it was listed.
      if (!found) continue;
      hasAny = true;
      const { version, value } = found;
      await printResult(flags, { key, version, ...valueFields(value) }, `${printable(key)}\t${describeValue(value)}`);
    }
    if (hasAny) return;
    throw new Failure(Exit.notFound, `no key starts with ${JSON.stringify(prefix)}`, '"ringfort list" shows the keys.');
  });
}

async function get(key: string, flags: RingOptions & { receipt?: string; prefix?: boolean }): Promise<void> {
  if (hasDatabase(flags)) return (await onDatabase()).get(key, flags);
  if (flags.prefix) return getPrefix(key, flags);
  const { receipt } = flags;
  const found = await withClient(flags, (client) =>
    receipt === undefined ? client.get(key) : getWithReceipt(client, key, receipt),
  );
  if (!found) throw noSuchKey(key);
  if (receipt !== undefined && isStdout(receipt)) return;
  if (flags.json) return printJson({ key, version: found.version, ...valueFields(found.value) });
  await printValue(found.value);
}

async function deleteKey(key: string, flags: WriteFlags): Promise<void> {
  if (hasDatabase(flags)) return (await onDatabase()).deleteKeys(key, flags);
  const result = await withClient(flags, (client) => client.delete(key, { ifVersion: flags.ifVersion }));
  if (result.deleted || flags.json) await printResult(flags, result, String(result.version));
  if (!result.deleted) throw noSuchKey(key);
}

function ifVersionOption(): Option {
  const meaning = "only if this is the key's version; 0 means absent";
  return new Option('--if-version <n>', meaning).argParser(wholeNumber(0));
}

function ifRevisionOption(): Option {
  return revisionOption('--if-revision <n>', "only if this is the key's modRevision; 0 means absent", 0);
}

export function addTableCommands(program: Command): void {
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'put <key> [value]')
        .summary('store a value, and print its version')
        .description(
          'Store a value, and print its version, or in a database the revision. Without a value, store stdin byte for byte.',
        )
        .addOption(ifVersionOption())
        .action(put),
      ifRevisionOption(),
      ttlOption('delete the key after this long, unless it is put again'),
    ),
    'ringfort put colour green',
    'ringfort put logo < logo.png',
    'ringfort put colour red --if-version 1',
    'ringfort put workers/7 up --db app --ttl 30s',
  );
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'get <key>')
        .summary("print a key's value")
        .description("Print a key's value: its exact bytes, with a newline added only on a terminal.")
        .option('--prefix', 'print each key that starts with <key>, and its value')
        .addOption(
          new Option('--receipt <file>', 'also write a proof of the value and its version, for "verify"').conflicts([
            'prefix',
            'revision',
          ]),
        )
        .action(get),
      revisionOption('--revision <n>', 'as it was at this revision', 1),
    ),
    'ringfort get colour',
    'ringfort get logo > logo.png',
    'ringfort get colour --receipt colour.receipt.json',
    'ringfort get workers/ --prefix --db app',
  );
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'delete <key>')
        .summary('delete a key')
        .description(
          'Delete a key, and print the version of the delete, or in a database the revision. If the key is absent, exit with 1.',
        )
        .addOption(ifVersionOption())
        .action(deleteKey),
      ifRevisionOption().conflicts('prefix'),
      new Option('--prefix', 'delete every key that starts with <key>, all at once'),
    ),
    'ringfort delete colour',
    'ringfort delete colour --if-version 2',
    'ringfort delete tmp/ --prefix --db app',
  );
}
