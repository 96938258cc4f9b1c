/** The commands that only databases have: txn, lock and db. */
import { Option, type Command } from 'commander';
import type { DatabaseInfo, DatabaseSettings } from '../../lib/client/database/api.ts';
import type { LockFlags } from '../database/lock.ts';
import { databaseOption, keepForOption, sizeInBytes, ttlOption } from '../shell/database-options.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { durationOption, ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { columns, note, printResult, printable, size } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';

async function txn(path: string | undefined, flags: RingOptions & { db: string }): Promise<void> {
  await (await import('../database/txn.ts')).txn(path ?? '-', flags);
}

async function lock(name: string, words: string[], flags: LockFlags): Promise<void> {
  // Otherwise a flag of the command could be taken for one of ours.
  if (!process.argv.slice(0, -words.length).includes('--'))
    throw new Failure(Exit.usage, 'the command goes after --', 'As in: ringfort lock NAME --db NAME -- COMMAND');
  await (await import('../database/lock.ts')).lock(name, words, flags);
}

function list(options: RingOptions): Promise<void> {
  return withClient(options, async (client) => {
    for await (const name of client.databases()) await printResult(options, { name }, printable(name));
  });
}

/** In the largest unit that leaves nothing over, as `--keep-for` takes it. */
function describeTime(ms: number): string {
  const units = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 });
  const [unit, length] = units.find(([, each]) => ms >= each && ms % each === 0) ?? ['ms', 1];
  return `${ms / length}${unit}`;
}

function printInfo(info: DatabaseInfo, options: RingOptions): Promise<void> {
  const facts = [
    ['revision', String(info.revision)],
    ['compacted', String(info.compacted)],
    ['keys', String(info.keys)],
    ['size', size(info.bytes)],
    ['leases', String(info.leases)],
    ['keep', String(info.keep)],
    ['keep-for', describeTime(info.keepFor)],
    ['quota', size(info.quota)],
  ];
  return printResult(options, info, columns(facts));
}

async function info(name: string, options: RingOptions): Promise<void> {
  await printInfo(await withClient(options, (client) => client.database(name).info()), options);
}

async function configure(name: string, options: RingOptions & Partial<DatabaseSettings>): Promise<void> {
  const { keep, keepFor, quota } = options;
  if ((keep ?? keepFor ?? quota) === undefined)
    throw new Failure(Exit.usage, 'there is nothing to change', 'Give --keep, --keep-for or --quota.');
  const settings = { keep, keepFor, quota };
  await printInfo(await withClient(options, (client) => client.database(name).configure(settings)), options);
}

async function compact(name: string, revision: number, options: RingOptions): Promise<void> {
  const result = await withClient(options, (client) => client.database(name).compact(revision));
  await printResult(options, result, `The oldest revision that can be read is now ${revision}.`);
}

function drop(name: string, options: RingOptions): Promise<void> {
  return withClient(options, async (client) => {
    const db = client.database(name);
    const before = await db.info();
    const result = await db.drop();
    // Only a drop that finds something makes a revision.
    if (result.revision === before.revision) note(`Warning: there was no database ${JSON.stringify(name)}.`);
    await printResult(options, result, `Database ${printable(name)} is empty, at revision ${result.revision}.`);
  });
}

function addLockCommand(program: Command): void {
  const command = ringCommand(program, 'lock <name> <command...>')
    .usage('[options] <name> -- <command...>')
    .summary('run a command under a lock')
    .description(
      'Wait for a lock, run a command with RINGFORT_LOCK_TOKEN set, release the lock, and exit as the command did. If the lock is lost, end the command and exit with 4.',
    )
    .addOption(databaseOption('the database that holds the lock').makeOptionMandatory())
    .addOption(ttlOption('how long the lock outlasts a holder that has gone silent').default(10_000, '10s'))
    .addOption(durationOption('--kill-after <time>', 'once the lock is lost, the time from SIGTERM to SIGKILL', '2s'))
    .option('--foreground', 'let the command prompt on the terminal; what it starts then gets no signals')
    .action(lock);
  for (const option of command.options) {
    if (option.long === '--timeout') option.description = 'how long to wait for the lock (default: for ever)';
    // Stdout is the command's.
    if (option.long === '--json') option.hideHelp();
  }
  withExamples(
    command,
    'ringfort lock migrate --db app -- ./migrate.sh',
    `ringfort lock report --db app --timeout 5s -- sh -c 'echo "$RINGFORT_LOCK_TOKEN"'`,
  );
}

function addDbCommands(program: Command): void {
  const db = program.command('db').description('list, inspect, configure, compact and drop databases');
  withExamples(db, 'ringfort db list', 'ringfort db info app', 'ringfort put colour green --db app');
  withExamples(ringCommand(db, 'list').description('list the names of databases').action(list), 'ringfort db list');
  withExamples(
    ringCommand(db, 'info <name>').description("show a database's revision, size and settings").action(info),
    'ringfort db info app --json',
  );
  withExamples(
    ringCommand(db, 'configure <name>')
      .description('change how much history a database keeps, and its quota')
      .option('--keep <n>', 'keep at least this many revisions', wholeNumber(0))
      .addOption(keepForOption())
      .addOption(new Option('--quota <size>', 'refuse to grow past this, such as 500MiB').argParser(sizeInBytes))
      .action(configure),
    'ringfort db configure app --keep 1000 --keep-for 1h --quota 500MiB',
  );
  withExamples(
    ringCommand(db, 'compact <name>')
      .argument('<revision>', 'the oldest to keep', wholeNumber(1))
      .description('forget the history before a revision')
      .action(compact),
    'ringfort db compact app 5000',
  );
  withExamples(
    ringCommand(db, 'drop <name>').description("delete a database's keys, history, leases and settings").action(drop),
    'ringfort db drop app',
  );
}

export function addDatabaseCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'txn [file]')
      .summary('run a transaction on a database')
      .description(
        'Run a transaction, given as JSON on stdin or in a file, and print its result as JSON. If a comparison fails, take the steps under "failure" and exit with 3.',
      )
      .addOption(databaseOption('the database').makeOptionMandatory())
      .action(txn),
    `echo '{"compare": [{"key": "a", "modRevision": 0}], "success": [{"put": "a", "value": "x"}]}' | ringfort txn --db app`,
    'ringfort txn --db app < transfer.json',
  );
  addLockCommand(program);
  addDbCommands(program);
}
