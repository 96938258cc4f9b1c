import type { Command } from 'commander';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_RECEIPT_FILE_BYTES } from '../../lib/base/limits.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import { readJsonFile } from '../../storage/text/text-file.ts';
import { ringCommand, ringIdOption, withExamples, type RingOptions } from '../shell/options.ts';
import { columns, printResult, printable } from '../shell/print.ts';
import { clientAccess } from '../shell/reach.ts';
import { describeValue } from './browse.ts';

async function verify(path: string, options: RingOptions & { ringId?: string }): Promise<void> {
  const { verifyReceipt } = await import('../../actors/client/verify-receipt.ts');
  const { ringIdOf } = await import('../../lib/ring/genesis.ts');
  const receipt = await readJsonFile(path, MAX_RECEIPT_FILE_BYTES);
  const ring = options.ringId ?? ringIdOf((await clientAccess(options)).identity.genesis);
  let proven;
  try {
    proven = verifyReceipt(receipt, ring);
  } catch (error) {
    throw error instanceof RingfortError ? new RingfortError(error.code, `${path}: ${error.message}`) : error;
  }
  const { key, version, value } = proven;
  const facts = [
    ['ring', ring],
    ['key', printable(key)],
    ['version', String(version)],
    ['value', describeValue(value)],
  ];
  await printResult(options, { ring, key, version, ...valueFields(value) }, `The receipt is valid.\n${columns(facts)}`);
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
