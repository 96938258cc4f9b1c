import type { Command } from 'commander';
import { databaseOption } from '../shell/database-options.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { ringCommand, withExamples, type RingOptions } from '../shell/options.ts';
import { isStdout } from '../shell/paths.ts';
import { note, printResult, printable } from '../shell/print.ts';
import { backupAccess, withAccess } from '../shell/reach.ts';
import { NOT_KEPT, describeTally, expansionOption, incomplete, notKept, saveBackup } from './save-backup.ts';

const ADMIN = "act with the ring's admin.json, which services with rows need";

async function exportRing(
  path: string,
  options: RingOptions & { maxExpansion: number; db?: string; admin?: string },
): Promise<void> {
  const { entriesOf, entriesOfDatabase } = await import('../../lib/client/backup/backup.ts');
  const { db, maxExpansion } = options;
  const access = await backupAccess(options);
  const { prefix } = access.identity.credential;
  const saved = await withAccess(access, options, async (client) => {
    // A slip in the name must not put an empty backup in the place of a good one.
    if (db !== undefined && !(await client.dumpDatabase(db))) {
      throw new Failure(Exit.notFound, `there is no database ${JSON.stringify(db)}`, '"ringfort db list" shows them.');
    }
    const found = db === undefined ? entriesOf(client, prefix, maxExpansion) : entriesOfDatabase(client, db);
    return saveBackup('Exporting', path, client.id, found);
  });
  if (prefix !== '' && db === undefined) {
    note(`This client file covers only names that start with ${JSON.stringify(prefix)}.`);
  }
  if (!isStdout(path))
    await printResult(options, saved, `Exported ${describeTally(saved)} to ${printable(path)}.\n${notKept(saved)}`);
  if (saved.leftOut) throw incomplete(saved.leftOut);
}

export function addBackupCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'export <file>')
      .summary('back up keys, files, services and databases as JSON Lines')
      .description(
        `Back up the latest version of every key, file and service entity, and every database, as JSON Lines; "-" is stdout. Each database is taken at one revision, but the whole is not a snapshot. What cannot be read is named and left out, and the exit code is then 6. ${NOT_KEPT}`,
      )
      .addOption(databaseOption('back up only this database'))
      .option('--admin <file>', ADMIN)
      .addOption(expansionOption())
      .action(exportRing),
    'ringfort export backup.jsonl',
    'ringfort export - | gzip > backup.jsonl.gz',
  );
  withExamples(
    ringCommand(program, 'import <file>')
      .summary('restore an export, or load keys from JSON, etcd or Consul')
      .description(
        'Restore an export, or load keys: lines or an array of {"key": "colour", "value": "green"}, or the output of "etcdctl get -w json" or "consul kv export". Any of them may be gzipped; "-" is stdin. The whole file is checked before anything is written. Names that it does not mention stay as they are. A database in an export replaces the one of its name, all at once.',
      )
      .addOption(databaseOption('load the keys into this database, or restore the export of one database as this'))
      .option('--admin <file>', ADMIN)
      .action(async (path: string, options: RingOptions) => (await import('./import.ts')).importBackup(path, options)),
    'ringfort import backup.jsonl',
    'ringfort import backup.jsonl.gz',
    'etcdctl get "" --prefix -w json | ringfort import - --db default',
  );
}
