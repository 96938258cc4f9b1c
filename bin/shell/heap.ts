/** How late V8 collects. It counts buffers as heap, so a node's small heap would be marked several times a second. */
import { setFlagsFromString } from 'node:v8';

const ROOMY_BELOW_BYTES = 210e6;
const GROWTH_PERCENT = { roomy: 200, tight: 50 };
const LOOK_EVERY_MS = 500;

/** On Linux this opens a file, which fails while no descriptor is left. */
function residentBytes(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    return Infinity;
  }
}

/** Spends memory to save CPU while the process is small, and CPU to save memory once it is not. */
export function paceCollections(): void {
  let percent: number | undefined;
  const look = (): void => {
    const wanted = residentBytes() < ROOMY_BELOW_BYTES ? GROWTH_PERCENT.roomy : GROWTH_PERCENT.tight;
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`);
  };
  look();
  setInterval(look, LOOK_EVERY_MS).unref();
}
