import type { Row, StepResult } from '../../lib/client/database/api.ts';
import { Exit, Failure } from '../shell/failure.ts';
import type { RingOptions } from '../shell/options.ts';
import { withInput } from '../shell/paths.ts';
import { printJson } from '../shell/print.ts';
import { clientAccess, withAccess } from '../shell/reach.ts';
import { rowFields } from './forms.ts';
import { readTransaction } from './transaction-file.ts';

/** The library's result, with each row as `get --json` prints it. */
function shown(result: StepResult | StepResult[] | number | boolean): unknown {
  if (typeof result !== 'object') return result ?? null;
  if (Array.isArray(result)) return result.map(shown);
  if ('rawKey' in result) return rowFields(result);
  return Object.fromEntries(Object.entries(result).map(([field, each]) => [field, shown(each as Row)]));
}

export async function txn(path: string, flags: RingOptions & { db: string }): Promise<void> {
  const access = await clientAccess(flags);
  const transaction = await withInput(path, (input) => readTransaction(input.read(), path === '-' ? 'stdin' : path));
  const result = await withAccess(access, flags, (client) => client.database(flags.db).txn(transaction));
  // Even if nobody reads the result.
  if (!result.succeeded) process.exitCode = Exit.mismatch;
  await printJson(shown(result));
  if (result.succeeded) return;
  const outcome = transaction.failure?.length ? 'The steps under "failure" were taken.' : 'Nothing changed.';
  throw new Failure(Exit.mismatch, 'the comparison failed', outcome);
}
