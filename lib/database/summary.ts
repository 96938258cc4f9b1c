/** What a database's head says of it, without a page being read. */
import type { Crown } from '../protocol/large.ts';
import type { DatabaseSummary } from '../protocol/reports.ts';
import { INDEX, standingIn } from './records.ts';

/** Undefined unless it exists. */
export function summaryOf(name: string, crown: Crown): DatabaseSummary | undefined {
  const { exists, revision, logBytes, liveBytes, quota } = standingIn(crown);
  return exists
    ? { name, revision, keys: crown.roots[INDEX]?.rows ?? 0, bytes: logBytes, liveBytes, quota }
    : undefined;
}
