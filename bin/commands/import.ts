/** Reads a backup twice: to check all of it, and then to write it. */
import { plural } from '../../lib/base/text.ts';
import type { Client } from '../../lib/client/api.ts';
import { counted, emptyTally, restoreEntries, type Tally } from '../../lib/client/backup/backup.ts';
import type { DatabaseEntry, Entry } from '../../lib/client/backup/lines.ts';
import { putAll } from '../../lib/client/backup/load.ts';
import type { DatabaseItem } from '../../lib/client/database/dump.ts';
import { objectionTo, type Grant } from '../../lib/crypto/credential.ts';
import type { Pair } from '../../lib/protocol/database.ts';
import { readBackup, readLoad, type Load } from '../../storage/backup/backup-file.ts';
import { bytesOf, drain, spool } from '../../storage/text/streams.ts';
import { Exit, Failure, asFailure } from '../shell/failure.ts';
import type { RingOptions } from '../shell/options.ts';
import { withInput, type Input } from '../shell/paths.ts';
import { note, printResult, printable, size } from '../shell/print.ts';
import { withTransfer } from '../shell/progress.ts';
import { backupAccess, withAccess } from '../shell/reach.ts';
import { describeTally } from './save-backup.ts';

type Bytes = AsyncIterable<Uint8Array>;

interface Importer {
  /** Reads everything into `tally`, and throws at the first fault, or the first name that `grant` may not write. */
  check(bytes: Bytes, grant: Grant, tally: Tally): Promise<void>;
  write(bytes: Bytes, client: Client, grant: Grant): Promise<void>;
}

async function checkEntry(entry: Entry, place: string, grant: Grant): Promise<void> {
  const objection = objectionTo(grant, 'write', entry.name);
  if (objection) throw new Failure(Exit.denied, `${place}: ${objection}`);
  if (entry.kind === 'file') await drain(entry.content);
  if (entry.kind === 'rows') {
    if (grant.role === 'admin') return drain(entry.items);
    throw new Failure(Exit.denied, `${place}: only the admin may restore a service's rows; pass --admin FILE`);
  }
  if (entry.kind !== 'database') return;
  if (grant.prefix === '') return drain(entry.items);
  throw new Failure(Exit.denied, `${place}: restoring a database takes a credential without a prefix`);
}

function intoRing(path: string): Importer {
  return {
    async check(bytes, grant, tally) {
      for await (const entry of counted(readBackup(bytes, path, note), tally)) {
        await checkEntry(entry, entry.place, grant);
      }
    },
    write: (bytes, client) => restoreEntries(client, readBackup(bytes, path)),
  };
}

async function* pairsIn(loads: AsyncIterable<Load>): AsyncGenerator<Pair> {
  for await (const load of loads) if (load.kind === 'pair') yield load.pair;
}

async function* itemsIn(loads: AsyncIterable<Load>): AsyncGenerator<DatabaseItem> {
  for await (const load of loads)
    if (load.kind !== 'database') yield load.kind === 'pair' ? load.pair : { revision: load.revision };
}

function intoDatabase(path: string, name: string): Importer {
  const seen = { databases: 0, withRevisions: 0, without: 0 };
  async function* renamed(loads: AsyncIterable<Load>, tally?: Tally): AsyncGenerator<DatabaseEntry> {
    for await (const load of loads) {
      if (load.kind === 'database') yield { ...load, name };
      if (load.kind !== 'pair' || !tally) continue;
      seen[load.pair.modRevision > 0 ? 'withRevisions' : 'without']++;
      tally.databases = 1;
      tally.rows++;
      tally.bytes += load.pair.value.length;
    }
  }
  return {
    async check(bytes, grant, tally) {
      const objection = objectionTo(grant, 'write', name);
      if (objection) throw new Failure(Exit.denied, objection);
      for await (const entry of counted(renamed(readLoad(bytes, path, note), tally), tally)) {
        seen.databases++;
        await checkEntry(entry, path, grant);
      }
    },
    async write(bytes, client, grant) {
      const loads = readLoad(bytes, path);
      if (seen.databases > 0) return restoreEntries(client, renamed(loads));
      const db = client.database(name);
      const { keys, leases, keep, keepFor, quota } = await db.info();
      // Only a restore can set revisions, and it replaces all that is there.
      if (seen.withRevisions > 0 && seen.without + keys + leases === 0 && grant.prefix === '') {
        const content = { settings: { keep, keepFor, quota }, items: itemsIn(loads) };
        await client.restoreDatabase(name, content, { ifEmpty: true });
        return;
      }
      if (seen.withRevisions > 0) {
        note("etcd's revisions are not kept: that takes them on every key, an empty database, and no prefix.");
      }
      await putAll(db, pairsIn(loads));
    },
  };
}

function failWith(nextStep: string): (error: unknown) => never {
  return (error) => {
    const { exit, message } = asFailure(error);
    throw new Failure(exit, message, nextStep);
  };
}

export async function importBackup(
  path: string,
  options: RingOptions & { db?: string; admin?: string },
): Promise<void> {
  const { db } = options;
  const name = path === '-' ? 'stdin' : path;
  const importer = db === undefined ? intoRing(name) : intoDatabase(name, db);
  const tally = emptyTally();
  await withInput(path, async (input) => {
    const access = await backupAccess(options);
    const { credential } = access.identity;
    const check = (all: Bytes): Promise<void> =>
      withTransfer('Checking', all, input.size, (bytes) => importer.check(bytes, credential, tally)).catch(
        failWith('Nothing was imported.'),
      );
    const write = (whole: Input): Promise<void> =>
      withAccess(access, options, (client) =>
        withTransfer('Importing', whole.read(), whole.size, (bytes) => importer.write(bytes, client, credential)).catch(
          failWith('Only a part may be imported. It is safe to import the same file again.'),
        ),
      );
    if (input.size !== undefined) return check(input.read()).then(() => write(input));
    // A pipe cannot be read twice, so it is copied while it is checked.
    const copy = await spool(input.read(), check);
    await write({ size: (await copy.stat()).size, read: () => bytesOf(copy, 0) }).finally(() => copy.close());
  });
  const what =
    db === undefined
      ? describeTally(tally)
      : `${plural(tally.rows, 'row')} (${size(tally.bytes)}) into database ${printable(db)}`;
  await printResult(options, tally, `Imported ${what}.`);
}
