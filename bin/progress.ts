import { printable } from './print.ts';

const REDRAW_MS = 100;
const CLEAR_LINE = '\r\u001b[K';

/** Runs `work`, which reports how far it is. On a terminal one line of stderr shows that, and is wiped at the end. */
export async function withProgress<T>(work: (show: (describe: () => string) => void) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY) return work(() => {});
  let latest: (() => string) | undefined;
  const timer = setInterval(() => {
    const width = (process.stderr.columns || 80) - 1;
    if (latest) process.stderr.write(CLEAR_LINE + printable(latest()).slice(0, width));
  }, REDRAW_MS);
  try {
    return await work((describe) => (latest = describe));
  } finally {
    clearInterval(timer);
    process.stderr.write(CLEAR_LINE);
  }
}
