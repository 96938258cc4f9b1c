import type { Command } from 'commander';
import type { Tally } from '../../lib/client/backup.ts';
import type { Grant } from '../../lib/crypto/credential.ts';
import { plural } from '../../lib/text.ts';
import { bytesOf, spool } from '../../storage/streams.ts';
import { Exit, Failure, asFailure } from '../failure.ts';
import { ringCommand, withExamples, type RingOptions } from '../options.ts';
import { PRIVATE_MODE, isStdout, withInput, writeTo, type Input } from '../paths.ts';
import { note, printResult, printable, size } from '../print.ts';
import { withProgress, withTransfer } from '../progress.ts';
import { clientAccess, withAccess } from '../reach.ts';

const NOT_KEPT =
  'Not kept: version numbers, earlier versions, deleted keys, blobs outside files, credentials and members.';

function describe({ keys, files, entities, bytes }: Tally): string {
  const states = plural(entities, 'service entity', 'service entities');
  return `${plural(keys, 'key')}, ${plural(files, 'file')} and ${states} (${size(bytes)})`;
}

async function exportRing(path: string, options: RingOptions): Promise<void> {
  const { counted, emptyTally, entriesOf } = await import('../../lib/client/backup.ts');
  const { backupText } = await import('../../storage/backup-file.ts');
  const access = await clientAccess(options);
  const { prefix } = access.identity.credential;
  const tally = emptyTally();
  await withAccess(access, options, (client) =>
    withProgress((show) => {
      if (!isStdout(path) || !process.stdout.isTTY) show(() => `Exporting ${describe(tally)}`);
      return writeTo(path, backupText(client.id, counted(entriesOf(client, prefix), tally)), PRIVATE_MODE);
    }),
  );
  if (prefix !== '') note(`This client file covers only names that start with ${JSON.stringify(prefix)}.`);
  if (!isStdout(path))
    await printResult(options, tally, `Exported ${describe(tally)} to ${printable(path)}.\n${NOT_KEPT}`);
}

/** Reads all of a backup, and throws at its first fault or the first name that `grant` may not write. */
async function check(path: string, input: Input, grant: Grant): Promise<Tally> {
  const { counted, emptyTally } = await import('../../lib/client/backup.ts');
  const { objectionTo } = await import('../../lib/crypto/credential.ts');
  const { readBackup } = await import('../../storage/backup-file.ts');
  const tally = emptyTally();
  await withTransfer('Checking', input.read(), input.size, async (bytes) => {
    for await (const entry of counted(readBackup(bytes, path), tally)) {
      const objection = objectionTo(grant, 'write', entry.name);
      if (objection) throw new Failure(Exit.denied, `${path}: line ${entry.line}: ${objection}`);
      if (entry.kind === 'file') for await (const _ of entry.content);
    }
  });
  return tally;
}

async function importInput(path: string, input: Input, options: RingOptions): Promise<void> {
  const { restoreEntries } = await import('../../lib/client/backup.ts');
  const { readBackup } = await import('../../storage/backup-file.ts');
  const access = await clientAccess(options);
  const tally = await check(path, input, access.identity.credential).catch(failWith('Nothing was imported.'));
  await withAccess(access, options, (client) =>
    withTransfer('Importing', input.read(), input.size, (bytes) =>
      restoreEntries(client, readBackup(bytes, path)),
    ).catch(failWith('Only a part may be imported. It is safe to import the same file again.')),
  );
  await printResult(options, tally, `Imported ${describe(tally)}.`);
}

function failWith(nextStep: string): (error: unknown) => never {
  return (error) => {
    const { exit, message } = asFailure(error);
    throw new Failure(exit, message, nextStep);
  };
}

function importBackup(path: string, options: RingOptions): Promise<void> {
  return withInput(path, async (input) => {
    if (input.size !== undefined) return importInput(path, input, options);
    // It is read twice, which a pipe cannot be.
    const copy = await spool(input.read());
    const whole = { size: (await copy.stat()).size, read: () => bytesOf(copy, 0) };
    return importInput(path === '-' ? 'stdin' : path, whole, options).finally(() => copy.close());
  });
}

export function addBackupCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'export <file>')
      .summary('back up keys, files and services as JSON Lines')
      .description(
        `Back up the latest version of every key, file and service entity as JSON Lines; "-" is stdout. It is not a snapshot. ${NOT_KEPT}`,
      )
      .action(exportRing),
    'ringfort export backup.jsonl',
    'ringfort export - | gzip > backup.jsonl.gz',
  );
  withExamples(
    ringCommand(program, 'import <file>')
      .summary('restore an export, or load keys from JSON Lines')
      .description(
        'Restore an export, or load lines such as {"key": "colour", "value": "green"}; "-" is stdin. The whole file is checked before anything is written. Names that it does not mention stay as they are.',
      )
      .action(importBackup),
    'ringfort import backup.jsonl',
    'gunzip < backup.jsonl.gz | ringfort import -',
  );
}
