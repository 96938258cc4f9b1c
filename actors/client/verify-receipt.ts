import type { Proven } from '../../lib/client/api.ts';
import type { ProvenRow, RowReceipt } from '../../lib/client/database/api.ts';
import { checkReceipt } from '../../lib/client/receipt.ts';
import { checkRowReceipt, isRowReceipt } from '../../lib/client/row-receipt.ts';
import { offlineHost } from '../../storage/identity/offline-host.ts';

/** A receipt whose type does not say that it is a database's is taken for the table's. */
type ProvenBy<R> = unknown extends R ? Proven : R extends RowReceipt ? ProvenRow : Proven;

/**
 * Checks a receipt, as parsed from its JSON, without asking any node. Throws `WRONG_RING` for a receipt from another
 * ring than `ringId`, and `INVALID_ARGUMENT` for one that is damaged or altered.
 */
export function verifyReceipt<R>(receipt: R, ringId: string): ProvenBy<R>;
export function verifyReceipt(receipt: unknown, ringId: string): Proven | ProvenRow {
  return (isRowReceipt(receipt) ? checkRowReceipt : checkReceipt)(offlineHost, receipt, ringId);
}
