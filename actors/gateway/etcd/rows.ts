/** Keys, numbers and rows, between etcd's forms and the library's. */
import type { Row, Span } from '../../../lib/client/database/api.ts';
import type { keyValue } from '../wire/messages.ts';
import type { Of } from '../wire/schema.ts';
import { etcdError } from '../wire/status.ts';

/** The largest number that the library takes. No database gets that far. */
export const HIGHEST = 2 ** 48 - 1;

export const clamped = (number: number): number => Math.min(Math.max(number, 0), HIGHEST);

export const leaseOf = (id: bigint): string => BigInt.asUintN(64, id).toString(16);

export const idOf = (lease: string | undefined): bigint => (lease ? BigInt.asIntN(64, BigInt(`0x${lease}`)) : 0n);

export function required(key: Uint8Array): Uint8Array {
  if (key.length === 0) throw etcdError('InvalidArgument', 'key is not provided');
  return key;
}

export type Keys = Uint8Array | { start: Uint8Array; end?: Uint8Array };

/** No end stands for the one key, and an end of one zero byte for all keys from it on. */
export function spanOf({ key, range_end: end }: { key: Uint8Array; range_end: Uint8Array }): Keys & Span {
  if (end.length === 0) return required(key);
  return end.length === 1 && end[0] === 0 ? { start: required(key) } : { start: required(key), end };
}

export function kvOf({ rawKey, value, createRevision, modRevision, version, lease }: Row): Of<typeof keyValue> {
  return {
    key: rawKey,
    create_revision: createRevision,
    mod_revision: modRevision,
    version,
    value,
    lease: idOf(lease),
  };
}

/** With room for its numbers. */
export const sizeOf = (row: Row | undefined): number => (row ? 64 + row.rawKey.length + row.value.length : 0);
