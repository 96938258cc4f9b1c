import { setMaxListeners } from 'node:events';
import { realpathSync } from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { Option, type Command } from 'commander';
import { short } from '../../lib/base/bytes.ts';
import { plural } from '../../lib/base/text.ts';
import { shareOf } from '../../lib/ring/keys.ts';
import type { RangeAtRisk, Risk, Salvage } from '../../storage/offline/salvage.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { jsonOption, repeated, withExamples } from '../shell/options.ts';
import { isStdout } from '../shell/paths.ts';
import { note, printResult, printable } from '../shell/print.ts';
import { loadService } from '../shell/service-loader.ts';
import { lastMomentSignal } from '../shell/signals.ts';
import { describeTally, expansionOption, notKept, saveBackup } from './save-backup.ts';

interface SalvageFlags {
  service?: string[];
  maxExpansion: number;
  json?: boolean;
}

const MEANING: Record<Risk, string> = {
  missing: 'it may be incomplete, or stale by any amount',
  stale: 'it may be stale or incomplete',
  trusted: 'it is complete, unless one of those nodes was faulty',
};

function describeRange(range: RangeAtRisk, of: number): string {
  const share = `${Number((100 * shareOf(range)).toPrecision(3))}% of all names`;
  const seats = `${range.seats} of its ${of} seats given, ready and undamaged`;
  return `Range ${short(range.first)} to ${short(range.last)} (${share}): ${seats}, so ${MEANING[range.risk]}.`;
}

function resolved(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path === dirname(path) ? path : join(resolved(dirname(path)), basename(path));
  }
}

/** These may be the last copies, so a slip in the order of the arguments must not write over any part of one. */
function checkTarget(path: string, folders: string[]): void {
  const around = folders.find((folder) => !isStdout(path) && resolved(path).startsWith(resolved(folder) + sep));
  if (around) throw new Failure(Exit.usage, `${path} is inside ${around}`, 'Write the backup somewhere else.');
}

async function save(path: string, salvage: Salvage, flags: SalvageFlags): Promise<void> {
  const { Services } = await import('../../lib/replica/hosted.ts');
  const services = new Services(await Promise.all((flags.service ?? []).map(loadService)));
  const { survivors, chain } = salvage;
  const noteFaults = (): void => {
    for (const { folder, faults } of survivors) for (const fault of faults) note(`Damage in ${folder}: ${fault}`);
  };
  if (survivors.every(({ stopped }) => !stopped.disk)) {
    noteFaults();
    throw new Failure(Exit.other, 'none of the folders has a store that can be read', 'Nothing was written.');
  }
  let doubtful = 0;
  const doubt = (what: string, why: string): void => {
    doubtful++;
    note(`Possibly stale: ${what}: ${why}`);
  };
  const entries = salvage.entries({ services, expansion: flags.maxExpansion, doubt });
  const { leftOut = 0, ...tally } = await saveBackup('Salvaging', path, chain.notary.ring, entries);
  const ranges = salvage.rangesAtRisk();
  noteFaults();
  for (const range of ranges) note(describeRange(range, chain.current.seats));

  const { epoch } = chain.current;
  const { locksRun } = salvage;
  const damaged = survivors.flatMap(({ folder, faults }) => (faults.length > 0 ? { folder, faults } : []));
  const text = [
    `Salvaged ${describeTally(tally)} to ${printable(path)}.`,
    `The latest epoch in these folders is ${epoch}, and ${plural(locksRun, 'open lock was', 'open locks were')} run.`,
    notKept(tally),
  ];
  const result = { ...tally, leftOut, doubtful, locksRun, epoch, ranges, damaged };
  if (!isStdout(path)) await printResult(flags, result, text.join('\n'));
  if (leftOut + doubtful === 0 && ranges.every(({ risk }) => risk === 'trusted')) return;
  throw new Failure(
    Exit.other,
    'the backup may be stale or incomplete, as named above',
    'It holds all the rest, and can be imported.',
  );
}

async function salvageFolders(path: string, folders: string[], flags: SalvageFlags): Promise<void> {
  const { createHost } = await import('../../actors/runtime/host.ts');
  const { Salvage } = await import('../../storage/offline/salvage.ts');
  checkTarget(path, folders);
  const signal = lastMomentSignal();
  // Each folder listens for it.
  setMaxListeners(0, signal);
  const salvage = await Salvage.open(folders, createHost(), signal);
  await save(path, salvage, flags).finally(() => salvage.close());
}

export function addSalvageCommand(program: Command): void {
  withExamples(
    program
      .command('salvage <file> <folder...>')
      .summary("write a backup from stopped nodes' stores")
      .description(
        'When too many stores are lost for the ring to go on, write a backup for "import" from those that are left; "-" is stdout. It takes the newest proven state of each name, and changes nothing in the folders. What may be stale or incomplete is named, and the exit code is then 6.',
      )
      .addOption(
        new Option('--service <file>', "run this service's updates that were under way; may be repeated").argParser(
          repeated(),
        ),
      )
      .addOption(expansionOption())
      .addOption(jsonOption())
      .action(salvageFolders),
    'ringfort salvage backup.jsonl ring/node-1 ring/node-4',
    'ringfort salvage backup.jsonl copies/node-* --service counter.js',
  );
}
