import type { Command } from 'commander';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_RECEIPT_FILE_BYTES } from '../../lib/base/limits.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import type { Proven } from '../../lib/client/api.ts';
import type { ProvenRow } from '../../lib/client/database/api.ts';
import { readJsonFile } from '../../storage/text/text-file.ts';
import { ringCommand, ringIdOption, withExamples, type RingOptions } from '../shell/options.ts';
import { columns, printResult, printable } from '../shell/print.ts';
import { clientAccess } from '../shell/reach.ts';
import { describeValue } from '../shell/values.ts';

/** For programs, and for people. */
type Shown = [fields: object, facts: string[][]];

function ofTable({ key, version, value }: Proven): Shown {
  const facts = [
    ['key', printable(key)],
    ['version', String(version)],
    ['value', describeValue(value)],
  ];
  return [{ key, version, ...valueFields(value) }, facts];
}

async function ofDatabase({ database, revision, rawKey, row }: ProvenRow): Promise<Shown> {
  const { describeKey, keyFields, rowFields } = await import('../database/forms.ts');
  const facts = [
    ['database', printable(database)],
    ['revision', String(revision)],
    ['key', describeKey(rawKey)],
    // Not under "value", where a value could spell the same words.
    row ? ['value', describeValue(row.value)] : ['absent', 'there was no such key'],
  ];
  if (row) facts.push(['put at', `revision ${row.modRevision}`]);
  return [{ database, revision, ...(row ? rowFields(row) : { ...keyFields(rawKey), absent: true }) }, facts];
}

async function verify(path: string, options: RingOptions & { ringId?: string }): Promise<void> {
  const { verifyReceipt } = await import('../../actors/client/verify-receipt.ts');
  const { ringIdOf } = await import('../../lib/ring/genesis.ts');
  const receipt = await readJsonFile(path, MAX_RECEIPT_FILE_BYTES);
  const ring = options.ringId ?? ringIdOf((await clientAccess(options)).identity.genesis);
  let proven: Proven | ProvenRow;
  try {
    proven = verifyReceipt(receipt, ring) as Proven | ProvenRow;
  } catch (error) {
    throw error instanceof RingfortError ? new RingfortError(error.code, `${path}: ${error.message}`) : error;
  }
  const [fields, facts] = 'database' in proven ? await ofDatabase(proven) : ofTable(proven);
  await printResult(options, { ring, ...fields }, `The receipt is valid.\n${columns([['ring', ring], ...facts])}`);
}

export function addVerifyCommand(program: Command): void {
  withExamples(
    ringCommand(program, 'verify <receipt>')
      .summary('check a receipt, with the ring on or off')
      .description('Check a receipt from "get --receipt" against the ring\'s id. No node is asked.')
      .addOption(ringIdOption("the ring's id (default: that of the client file)"))
      .action(verify),
    'ringfort verify colour.receipt.json',
    'ringfort verify colour.receipt.json --ring-id "$RING_ID"',
  );
}
