/** Looking around: history, watch, list and locate. With --json, a listing is one object a line. */
import { isUtf8 } from 'node:buffer';
import type { Command } from 'commander';
import { asBuffer, short } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { plural } from '../../lib/base/text.ts';
import type { KeyVersion } from '../../lib/client/api.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { columns, note, printJson, printLine, printResult, printable } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';
import { noSuchKey } from './table.ts';

export function describeValue(value: Uint8Array | undefined): string {
  if (!value) return '(deleted)';
  return isUtf8(value) ? printable(asBuffer(value).toString()) : `(${plural(value.length, 'byte')}, not text)`;
}

function printVersion({ version, value }: KeyVersion, { json }: RingOptions): Promise<void> {
  if (json) return printJson({ version, ...(value ? valueFields(value) : { deleted: true }) });
  return printLine(`${version}\t${describeValue(value)}`);
}

function history(key: string, options: RingOptions): Promise<void> {
  return withClient(options, async (client) => {
    let found = false;
    for await (const version of client.history(key)) {
      found = true;
      await printVersion(version, options);
    }
    if (!found) throw noSuchKey(key);
  });
}

function watch(key: string, options: RingOptions & { afterVersion?: number }): Promise<void> {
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

function list(prefix: string | undefined, options: RingOptions): Promise<void> {
  return withClient(options, async (client) => {
    for await (const key of client.list(prefix)) await printResult(options, { key }, printable(key));
  });
}

async function locate(key: string, options: RingOptions): Promise<void> {
  const location = await withClient(options, (client) => client.locate(key));
  const rows = location.seats.map(({ seat, replicaKey, node, address, version }) => [
    String(seat),
    short(replicaKey),
    short(node),
    printable(address ?? 'unknown'),
    version === null ? 'no answer' : String(version),
  ]);
  const table = columns([['seat', 'replica key', 'node', 'address', 'version'], ...rows]);
  await printResult(options, location, `Natural key ${location.naturalKey}\n\n${table}`);
}

export function addBrowseCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'history <key>').description("list a key's kept versions, newest first").action(history),
    'ringfort history colour',
    'ringfort history colour --json',
  );
  withExamples(
    ringCommand(program, 'watch <key>')
      .description('print each new version of a key, until Ctrl-C')
      .option('--after-version <n>', 'start with the version after this one (default: the next change)', wholeNumber(0))
      .action(watch),
    'ringfort watch colour',
    'ringfort watch colour --after-version 0 --json',
  );
  withExamples(
    ringCommand(program, 'list [prefix]').description('list keys, in the order of their bytes').action(list),
    'ringfort list',
    'ringfort list users/ --json',
  );
  withExamples(
    ringCommand(program, 'locate <key>').description("show a key's seats, and the version each claims").action(locate),
    'ringfort locate colour',
  );
}
