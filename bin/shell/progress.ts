import { printable, size } from './print.ts';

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

/** Runs `use` on the same content, and shows how much of it has been read. */
export function withTransfer<T>(
  verb: string,
  content: AsyncIterable<Uint8Array>,
  total: number | undefined,
  use: (content: AsyncIterable<Uint8Array>) => Promise<T>,
): Promise<T> {
  const start = performance.now();
  let done = 0;
  async function* measured(): AsyncGenerator<Uint8Array> {
    for await (const piece of content) {
      done += piece.length;
      yield piece;
    }
  }
  return withProgress((show) => {
    show(() => {
      const share = total ? ` of ${size(total)} (${Math.floor((100 * done) / total)}%)` : '';
      return `${verb} ${size(done)}${share}, ${size(Math.round((1000 * done) / (performance.now() - start)))}/s`;
    });
    return use(measured());
  });
}
