/** Writing a backup, for `export` and `salvage`. */
import { Option } from 'commander';
import type { Hex } from '../../lib/base/bytes.ts';
import { MAX_FILE_EXPANSION } from '../../lib/base/limits.ts';
import { plural } from '../../lib/base/text.ts';
import type { Tally } from '../../lib/client/backup/backup.ts';
import type { Entry, Gap } from '../../lib/client/backup/lines.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { wholeNumber } from '../shell/options.ts';
import { PRIVATE_MODE, isStdout, writeTo } from '../shell/paths.ts';
import { note, size } from '../shell/print.ts';
import { withProgress } from '../shell/progress.ts';

export const NOT_KEPT =
  'Not kept: version numbers, earlier versions, deleted keys, blobs outside files, credentials and members.';

export function notKept({ databases }: Tally): string {
  return databases === 0 ? NOT_KEPT : `${NOT_KEPT} A database keeps its revisions, settings and leases.`;
}

export function expansionOption(): Option {
  return new Option('--max-expansion <n>', 'leave out a file that is over n times as large as its distinct chunks')
    .argParser(wholeNumber(1))
    .default(MAX_FILE_EXPANSION);
}

export function describeTally({ keys, files, entities, databases, rows, bytes }: Tally): string {
  const states = plural(entities, 'service entity', 'service entities');
  const others = `${plural(keys, 'key')}, ${plural(files, 'file')} and ${states}`;
  const large = `${plural(databases, 'database')} with ${plural(rows, 'row')}`;
  const all = databases === 0 ? others : keys + files + entities === 0 ? large : `${large}, ${others}`;
  return `${all} (${size(bytes)})`;
}

export function incomplete(leftOut: number): Failure {
  const cause = `the backup lacks ${plural(leftOut, 'item')}, named above`;
  return new Failure(Exit.other, cause, 'It holds all the rest, and can be imported.');
}

/** Names on stderr each item that it leaves out. `leftOut` is there only if it did. */
export async function saveBackup(
  verb: string,
  path: string,
  ring: Hex,
  found: AsyncIterable<Entry | Gap>,
): Promise<Tally & { leftOut?: number }> {
  const { counted, emptyTally } = await import('../../lib/client/backup/backup.ts');
  const { backupText } = await import('../../storage/backup/backup-file.ts');
  const { soundEntries } = await import('../../storage/backup/sieve.ts');
  const saved: Tally & { leftOut?: number } = emptyTally();
  const entries = soundEntries(found, ({ what, why }) => {
    saved.leftOut = (saved.leftOut ?? 0) + 1;
    note(`Left out ${what}: ${why}`);
  });
  await withProgress((show) => {
    if (!isStdout(path) || !process.stdout.isTTY) show(() => `${verb} ${describeTally(saved)}`);
    return writeTo(path, backupText(ring, counted(entries, saved)), PRIVATE_MODE);
  });
  return saved;
}
