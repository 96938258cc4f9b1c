import type { Command } from 'commander';
import { short } from '../../lib/base/bytes.ts';
import { plural } from '../../lib/base/text.ts';
import type { StoreReport } from '../../storage/offline/inspect.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { jsonOption, withExamples } from '../shell/options.ts';
import { columns, printResult, printable, size } from '../shell/print.ts';
import { lastMomentSignal } from '../shell/signals.ts';

function describe(report: StoreReport): string {
  const { tables, services, databases, faults, faultCount } = report;
  const facts = [
    ['ring', report.ring],
    ['node', report.node],
    ['store', report.store ?? 'lost'],
    ['epoch', String(report.epoch)],
    ['open slots', String(report.openSlots)],
    ['blobs', String(report.blobs)],
    ['partial histories', String(report.partialHistories)],
  ];
  const serviceRows = services.map(({ name, uids, values, bytes }) => [
    printable(name),
    `${uids}`,
    `${values}`,
    size(bytes),
  ]);
  const databaseRows = databases.map(({ name, key, revision, keys, bytes, pages, steps, storedBytes }) => [
    printable(name),
    short(key),
    ...[revision, keys, size(bytes), pages, steps, size(storedBytes)].map(String),
  ]);
  const databaseHeadings = ['database', 'entity', 'revision', 'keys', 'size', 'pages', 'steps', 'stored'];
  const tableRows = tables.map(({ name, records, bytes }) => [name, `${records}`, size(bytes)]);
  const faultLines = faults.map((fault) => `Fault: ${printable(fault)}`);
  if (faultCount > faults.length) faultLines.push(`And ${plural(faultCount - faults.length, 'more fault')}.`);
  return [
    columns(facts),
    ...(services.length > 0 ? [columns([['service', 'uids', 'with a value', 'size'], ...serviceRows])] : []),
    ...(databases.length > 0 ? [columns([databaseHeadings, ...databaseRows])] : []),
    ...(tables.length > 0 ? [columns([['table', 'records', 'size'], ...tableRows])] : []),
    faultLines.join('\n') || 'No faults: every checksum and proof holds.',
  ].join('\n\n');
}

async function inspect(folder: string, options: { json?: boolean }): Promise<void> {
  const { createHost } = await import('../../actors/runtime/host.ts');
  const { inspectFolder } = await import('../../storage/offline/inspect.ts');
  const report = await inspectFolder(folder, createHost(), lastMomentSignal());
  await printResult(options, report, describe(report));
  if (report.faultCount === 0) return;
  const nextStep = 'If the other nodes are well, move its data/ away and start it: it rebuilds from them.';
  throw new Failure(Exit.other, `the store in ${folder} has ${plural(report.faultCount, 'fault')}`, nextStep);
}

export function addInspectCommand(program: Command): void {
  withExamples(
    program
      .command('inspect <folder>')
      .summary("explain and verify a stopped node's store")
      .description(
        "Count what a stopped node's store holds, and check every checksum, proof and page. On a fault, exit with 6.",
      )
      .addOption(jsonOption())
      .action(inspect),
    'ringfort inspect ring/node-1',
  );
}
