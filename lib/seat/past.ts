import type { Hex } from '../base/bytes.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import { sizeOfVersion, type Version } from '../protocol/head.ts';
import type { Store } from './store.ts';

/** A uid's versions from `newest` down to `oldest`, until one is not kept or `room` bytes are used up. */
export function readPast(store: Store, key: Hex, newest: number, oldest: number, room = MAX_PAGE_BYTES): Version[] {
  const found: Version[] = [];
  for (let at = newest; at >= oldest && room > 0 && found.length < MAX_PAGE_ENTRIES; at--) {
    const past = store.past(key, at);
    if (!past) break;
    found.push(past);
    room -= sizeOfVersion(past);
  }
  return found;
}
