/** From the bytes that `import` is given, gzipped or not, to its lines or items. Nothing is held but the present one. */
import { Readable, pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { asBuffer } from '../../lib/base/bytes.ts';
import { messageOf } from '../../lib/base/errors.ts';
import { MAX_BACKUP_GAP_BYTES, MAX_BACKUP_LINE_BYTES } from '../../lib/base/limits.ts';
import { badFile, codeOf } from '../text/files.ts';
import { decoderFor, linesOf } from '../text/text-file.ts';
import { ItemSplitter, type Item } from './json-items.ts';

type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

const HEAD_BYTES = 4096;
const GZIP = '1f8b';
/** By their first bytes. */
const PACKED = {
  [GZIP]: 'gzip a second time',
  '504b0304': 'zip',
  '28b52ffd': 'zstd',
  fd377a58: 'xz',
  '425a68': 'bzip2',
};
/** An array, etcd's answer, or an object that is spread over lines. */
const DOCUMENT = /^\s*(\[|\{[ \t]*([\r\n]|"(header|kvs|count|more)"))/;

/** The first bytes, and then all of them again. */
async function peek(bytes: AsyncGenerator<Uint8Array>): Promise<[head: Buffer, all: AsyncGenerator<Uint8Array>]> {
  const first: Uint8Array[] = [];
  for (let length = 0; length < HEAD_BYTES;) {
    const next = await bytes.next();
    if (next.done) break;
    first.push(next.value);
    length += next.value.length;
  }
  async function* all(): AsyncGenerator<Uint8Array> {
    yield* first.splice(0);
    yield* bytes;
  }
  return [Buffer.concat(first).subarray(0, HEAD_BYTES), all()];
}

async function* gunzipped(bytes: Bytes, path: string): AsyncGenerator<Uint8Array> {
  try {
    yield* pipeline(Readable.from(bytes, { objectMode: false }), createGunzip(), () => {});
  } catch (error) {
    if (!codeOf(error).startsWith('Z_')) throw error;
    throw badFile(path, `the gzip data is damaged or cut off (${messageOf(error)}); copy or export it again`);
  }
}

async function* documentItems(bytes: Bytes, head: Buffer, path: string): AsyncGenerator<Item> {
  const decoder = decoderFor(path, head);
  const splitter = new ItemSplitter(path);
  const decode = (chunk?: Buffer): string => {
    try {
      return decoder.decode(chunk, { stream: chunk !== undefined });
    } catch (error) {
      const before = new TextDecoder(decoder.encoding).decode(chunk).split('\ufffd')[0] ?? '';
      const line = splitter.line + before.split('\n').length - 1;
      throw badFile(path, `line ${line} is not valid ${decoder.encoding.toUpperCase()}; save the file as UTF-8`, error);
    }
  };
  for await (const chunk of bytes) yield* splitter.take(decode(asBuffer(chunk)));
  yield* splitter.take(decode());
  splitter.end();
}

/** `path` is for messages. */
export async function* itemsOf(input: Bytes, path: string): AsyncGenerator<Item> {
  let count = 0;
  /** Blanks, and gzip that unpacks to nothing, are in no item, so no item's limit would end them. */
  async function* bounded(bytes: Bytes): AsyncGenerator<Uint8Array> {
    let [gap, since] = [0, count];
    for await (const piece of bytes) {
      if (since !== count) [gap, since] = [0, count];
      if (gap > MAX_BACKUP_GAP_BYTES) throw badFile(path, `over ${MAX_BACKUP_GAP_BYTES} bytes in a row hold no item`);
      gap += piece.length;
      yield piece;
    }
  }
  let [head, bytes] = await peek(bounded(input));
  if (head.toString('hex').startsWith(GZIP)) [head, bytes] = await peek(bounded(gunzipped(bytes, path)));
  const packer = Object.entries(PACKED).find(([magic]) => head.toString('hex').startsWith(magic))?.[1];
  if (packer) throw badFile(path, `this is packed with ${packer}; unpack it, and import what is inside`);

  const isDocument = DOCUMENT.test(new TextDecoder(decoderFor(path, head).encoding).decode(head));
  for await (const item of isDocument
    ? documentItems(bytes, head, path)
    : linesOf(bytes, path, MAX_BACKUP_LINE_BYTES)) {
    count++;
    yield item;
  }
  if (count === 0 && !isDocument) throw badFile(path, 'the file is empty');
}
