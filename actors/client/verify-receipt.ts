import { checkReceipt, type Proven } from '../../lib/client/receipt.ts';
import { offlineHost } from '../../storage/identity/offline-host.ts';

/**
 * Checks a receipt, as parsed from its JSON, without asking any node. Throws `WRONG_RING` for a receipt from another
 * ring than `ringId`, and `INVALID_ARGUMENT` for one that is damaged or altered.
 */
export function verifyReceipt(receipt: unknown, ringId: string): Proven {
  return checkReceipt(offlineHost, receipt, ringId);
}
