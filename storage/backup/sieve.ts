/** Lets into a backup only what `import` will take. What is written to a pipe cannot be taken back. */
import { MAX_HELD_FILE_BYTES } from '../../lib/base/limits.ts';
import { gapFor } from '../../lib/client/backup/entry.ts';
import { describeUid, type Entry, type Gap } from '../../lib/client/backup/lines.ts';
import { FILES } from '../../lib/services/table.ts';
import { bytesOf, drain, spool } from '../text/streams.ts';
import { objectionToEntity } from './backup-file.ts';

interface Held {
  content: AsyncIterable<Uint8Array>;
  close?(): Promise<void>;
}

async function* joined(first: Uint8Array[], rest: AsyncIterable<Uint8Array> | []): AsyncGenerator<Uint8Array> {
  yield* first;
  yield* rest;
}

/** Reads a file to its end, so that it is known to be whole. */
async function hold(content: AsyncIterable<Uint8Array>): Promise<Held> {
  const chunks = joined([], content);
  const first: Uint8Array[] = [];
  for (let bytes = 0; bytes <= MAX_HELD_FILE_BYTES;) {
    const next = await chunks.next();
    if (next.done) return { content: joined(first, []) };
    // A copy, since a chunk may keep a whole frame alive.
    first.push(Buffer.from(next.value));
    bytes += next.value.length;
  }
  try {
    const rest = await spool(chunks);
    return { content: joined(first, bytesOf(rest, 0)), close: () => rest.close() };
  } catch (error) {
    if (!(error instanceof Error && error.cause instanceof Error && 'syscall' in error.cause)) throw error;
    // The temporary folder cannot take it, so it is fetched twice.
    await drain(content);
    return { content };
  }
}

export async function* soundEntries(
  found: AsyncIterable<Entry | Gap>,
  leaveOut: (gap: Gap) => void,
): AsyncGenerator<Entry> {
  for await (const entry of found) {
    if (entry.kind === 'gap') leaveOut(entry);
    else if (entry.kind === 'key' || entry.kind === 'database' || entry.kind === 'rows') yield entry;
    else if (entry.kind === 'entity') {
      const why = objectionToEntity(entry.service, entry.state);
      if (why) leaveOut({ kind: 'gap', what: describeUid(entry), why });
      else yield entry;
    } else {
      const what = describeUid({ service: FILES, name: entry.name });
      const held = await hold(entry.content).catch((error: unknown): undefined => {
        leaveOut(gapFor(what, error));
      });
      try {
        if (held) yield { ...entry, content: held.content };
      } finally {
        await held?.close?.();
      }
    }
  }
}
