import type { Command } from 'commander';
import type { Tally } from '../../lib/client/backup/backup.ts';
import type { Grant } from '../../lib/crypto/credential.ts';
import type { ClientFile } from '../../storage/identity/identity-files.ts';
import { bytesOf, drain, spool } from '../../storage/text/streams.ts';
import { Exit, Failure, asFailure } from '../shell/failure.ts';
import { ringCommand, withExamples, type RingOptions } from '../shell/options.ts';
import { isStdout, withInput, type Input } from '../shell/paths.ts';
import { note, printResult, printable } from '../shell/print.ts';
import { withTransfer } from '../shell/progress.ts';
import { clientAccess, withAccess } from '../shell/reach.ts';
import { NOT_KEPT, describeTally, expansionOption, incomplete, saveBackup } from './save-backup.ts';

async function exportRing(path: string, options: RingOptions & { maxExpansion: number }): Promise<void> {
  const { entriesOf } = await import('../../lib/client/backup/backup.ts');
  const access = await clientAccess(options);
  const { prefix } = access.identity.credential;
  const saved = await withAccess(access, options, (client) =>
    saveBackup('Exporting', path, client.id, entriesOf(client, prefix, options.maxExpansion)),
  );
  if (prefix !== '') note(`This client file covers only names that start with ${JSON.stringify(prefix)}.`);
  if (!isStdout(path))
    await printResult(options, saved, `Exported ${describeTally(saved)} to ${printable(path)}.\n${NOT_KEPT}`);
  if (saved.leftOut) throw incomplete(saved.leftOut);
}

/** Reads all of a backup into `tally`, and throws at its first fault or the first name that `grant` may not write. */
async function check(path: string, input: Input, grant: Grant, tally: Tally): Promise<void> {
  const { counted } = await import('../../lib/client/backup/backup.ts');
  const { objectionTo } = await import('../../lib/crypto/credential.ts');
  const { readBackup } = await import('../../storage/backup/backup-file.ts');
  await withTransfer('Checking', input.read(), input.size, async (bytes) => {
    for await (const entry of counted(readBackup(bytes, path, note), tally)) {
      const objection = objectionTo(grant, 'write', entry.name);
      if (objection) throw new Failure(Exit.denied, `${entry.place}: ${objection}`);
      if (entry.kind === 'file') await drain(entry.content);
    }
  }).catch(failWith('Nothing was imported.'));
}

async function restore(path: string, input: Input, access: ClientFile, options: RingOptions): Promise<void> {
  const { restoreEntries } = await import('../../lib/client/backup/backup.ts');
  const { readBackup } = await import('../../storage/backup/backup-file.ts');
  await withAccess(access, options, (client) =>
    withTransfer('Importing', input.read(), input.size, (bytes) =>
      restoreEntries(client, readBackup(bytes, path)),
    ).catch(failWith('Only a part may be imported. It is safe to import the same file again.')),
  );
}

function failWith(nextStep: string): (error: unknown) => never {
  return (error) => {
    const { exit, message } = asFailure(error);
    throw new Failure(exit, message, nextStep);
  };
}

async function importBackup(path: string, options: RingOptions): Promise<void> {
  const { emptyTally } = await import('../../lib/client/backup/backup.ts');
  const name = path === '-' ? 'stdin' : path;
  const tally = emptyTally();
  await withInput(path, async (input) => {
    const access = await clientAccess(options);
    const { credential } = access.identity;
    if (input.size !== undefined) {
      await check(name, input, credential, tally);
      return restore(name, input, access, options);
    }
    // A pipe cannot be read twice, so it is copied while it is checked.
    const copy = await spool(input.read(), (bytes) =>
      check(name, { size: undefined, read: () => bytes }, credential, tally),
    );
    const whole = { size: (await copy.stat()).size, read: () => bytesOf(copy, 0) };
    await restore(name, whole, access, options).finally(() => copy.close());
  });
  await printResult(options, tally, `Imported ${describeTally(tally)}.`);
}

export function addBackupCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'export <file>')
      .summary('back up keys, files and services as JSON Lines')
      .description(
        `Back up the latest version of every key, file and service entity as JSON Lines; "-" is stdout. It is not a snapshot. What cannot be read is named and left out, and the exit code is then 6. ${NOT_KEPT}`,
      )
      .addOption(expansionOption())
      .action(exportRing),
    'ringfort export backup.jsonl',
    'ringfort export - | gzip > backup.jsonl.gz',
  );
  withExamples(
    ringCommand(program, 'import <file>')
      .summary('restore an export, or load keys from JSON, etcd or Consul')
      .description(
        'Restore an export, or load keys: lines or an array of {"key": "colour", "value": "green"}, or the output of "etcdctl get -w json" or "consul kv export". Any of them may be gzipped; "-" is stdin. The whole file is checked before anything is written. Names that it does not mention stay as they are.',
      )
      .action(importBackup),
    'ringfort import backup.jsonl',
    'ringfort import backup.jsonl.gz',
    'etcdctl get "" --prefix -w json | ringfort import -',
  );
}
