/** What a backup holds, and its lines of JSON. */
import { isUtf8 } from 'node:buffer';
import { asBuffer, type Hex } from '../../base/bytes.ts';
import type { Uid } from '../../ring/keys.ts';
import { FILES, KEYS } from '../../services/table.ts';

export type Entry =
  | { kind: 'key'; name: string; value: Uint8Array }
  | { kind: 'entity'; name: string; service: string; state: Buffer }
  // `content` has to be read to its end before the next entry is.
  | { kind: 'file'; name: string; size: number; sha256: Hex; time: number; content: AsyncIterable<Uint8Array> };

/** What a backup has to do without. */
export interface Gap {
  kind: 'gap';
  what: string;
  why: string;
}

export function describeUid({ service, name }: Uid): string {
  if (service === KEYS) return `key ${JSON.stringify(name)}`;
  if (service === FILES) return `file ${JSON.stringify(name)}`;
  return `entity ${JSON.stringify(name)} of service ${JSON.stringify(service)}`;
}

function base64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64');
}

/** A value in JSON: as text if it is UTF-8, which gives the same bytes back. */
export function valueFields(value: Uint8Array): { value: string } | { valueBase64: string } {
  return isUtf8(value) ? { value: asBuffer(value).toString() } : { valueBase64: base64(value) };
}

export async function* linesOfEntry(entry: Entry): AsyncGenerator<object> {
  const { kind, name } = entry;
  if (kind === 'key') yield { key: name, ...valueFields(entry.value) };
  else if (kind === 'entity') yield { service: entry.service, entity: name, stateBase64: base64(entry.state) };
  else {
    yield { file: name, size: entry.size, sha256: entry.sha256, time: entry.time };
    for await (const chunk of entry.content) if (chunk.length > 0) yield { chunkBase64: base64(chunk) };
  }
}
