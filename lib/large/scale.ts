import { MAX_FETCH_PAGES } from '../base/limits.ts';

/** The sizes that all seats of a large entity must share. Only the simulator has others, so that everything happens. */
export interface Scale {
  pageBytes: number;
  /** A slot is a checkpoint once this many have passed, or so many bytes of pages or of row changes have gathered. */
  checkpointSlots: number;
  checkpointFreshBytes: number;
  checkpointChangedBytes: number;
  /** How far back a read can be answered. */
  recentSlots: number;
  /** Pages in one call of a copy. */
  fetchPages: number;
  /** The other uids of a range do not wait for an entity that is larger than this. */
  bulkyBytes: number;
}

export const SCALE: Scale = {
  pageBytes: 2048,
  checkpointSlots: 256,
  checkpointFreshBytes: 4 * 1024 * 1024,
  checkpointChangedBytes: 2 * 1024 * 1024,
  recentSlots: 64,
  fetchPages: MAX_FETCH_PAGES,
  bulkyBytes: 1024 * 1024,
};
