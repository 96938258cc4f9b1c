/** Looking around: history, watch, list and locate. With --json, a listing is one object a line. */
import { Option, type Command } from 'commander';
import { short } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import type { KeyVersion } from '../../lib/client/api.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import { databaseOption, revisionOption, withDatabaseOptions } from '../shell/database-options.ts';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { columns, note, printJson, printLine, printResult, printable } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';
import { describeValue } from '../shell/values.ts';
import { hasDatabase, noSuchKey, onDatabase } from './table.ts';

function printVersion({ version, value }: KeyVersion, { json }: RingOptions): Promise<void> {
  if (json) return printJson({ version, ...(value ? valueFields(value) : { deleted: true }) });
  return printLine(`${version}\t${describeValue(value)}`);
}

async function history(key: string, options: RingOptions): Promise<void> {
  if (hasDatabase(options)) return (await onDatabase()).history(key, options);
  return withClient(options, async (client) => {
    let found = false;
    for await (const version of client.history(key)) {
      found = true;
      await printVersion(version, options);
    }
    if (!found) throw noSuchKey(key);
  });
}

async function watch(key: string, options: RingOptions & { afterVersion?: number }): Promise<void> {
  if (hasDatabase(options)) return (await onDatabase()).watch(key, options);
  return withClient(options, async (client) => {
    const signal = stopSignal();
    const { afterVersion } = options;
    async function follow(ifAhead: 'wait' | 'fail'): Promise<void> {
      // With a version to start from, it waits out an unreachable ring from the start.
      const timeout = afterVersion === undefined ? undefined : Infinity;
      const versions = client.watch(key, { afterVersion, ifAhead, signal, timeout });
      for await (const version of versions) await printVersion(version, options);
    }
    function warnAndWait(error: unknown): Promise<void> {
      if (!(error instanceof RingfortError) || error.code !== 'VERSION_MISMATCH') throw error;
      note(`Warning: ${error.message}, so changes up to that version are not shown. An import starts versions anew.`);
      return follow('wait');
    }
    if (process.stderr.isTTY) note(`Watching ${JSON.stringify(key)}. Ctrl-C stops.`);
    // The loop may be waiting for a reader that has stopped reading.
    await Promise.race([whenAborted(signal), follow('fail').catch(warnAndWait)]);
  });
}

async function list(prefix: string | undefined, options: RingOptions): Promise<void> {
  if (hasDatabase(options)) return (await onDatabase()).list(prefix ?? '', options);
  return withClient(options, async (client) => {
    for await (const key of client.list(prefix)) await printResult(options, { key }, printable(key));
  });
}

/** All of a database's keys have the same seats. */
async function locate(
  key: string | undefined,
  options: RingOptions & { db?: string },
  command: Command,
): Promise<void> {
  const { db } = options;
  const name = db ?? key ?? command.error("missing required argument 'key', or --db NAME");
  const location = await withClient(options, (client) => (db ? client.locateDatabase(name) : client.locate(name)));
  const rows = location.seats.map(({ seat, replicaKey, node, address, version }) => [
    String(seat),
    short(replicaKey),
    short(node),
    printable(address ?? 'unknown'),
    version === null ? 'no answer' : String(version),
  ]);
  const table = columns([['seat', 'replica key', 'node', 'address', db ? 'revision' : 'version'], ...rows]);
  await printResult(options, location, `Natural key ${location.naturalKey}\n\n${table}`);
}

export function addBrowseCommands(program: Command): void {
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'history <key>').description("list a key's kept versions, newest first").action(history),
    ),
    'ringfort history colour',
    'ringfort history colour --db app --json',
  );
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'watch <key>')
        .description('print each new version of a key, until Ctrl-C')
        .option(
          '--after-version <n>',
          'start with the version after this one (default: the next change)',
          wholeNumber(0),
        )
        .action(watch),
      revisionOption('--after-revision <n>', 'start after this revision (default: the present one)', 0),
      new Option('--prefix', 'watch every key that starts with <key>'),
    ),
    'ringfort watch colour',
    'ringfort watch colour --after-version 0 --json',
    'ringfort watch workers/ --prefix --db app',
  );
  withExamples(
    withDatabaseOptions(
      ringCommand(program, 'list [prefix]').description('list keys, in the order of their bytes').action(list),
      revisionOption('--revision <n>', 'as they were at this revision', 1),
    ),
    'ringfort list',
    'ringfort list users/ --json',
    'ringfort list --db app',
  );
  withExamples(
    ringCommand(program, 'locate [key]')
      .description("show a key's seats, and the version each claims")
      .addOption(databaseOption("show this database's seats, and the revision each claims"))
      .action(locate),
    'ringfort locate colour',
    'ringfort locate --db app',
  );
}
