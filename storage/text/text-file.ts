/** Reads text as people save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending. */
import { createReadStream } from 'node:fs';
import { TextDecoder } from 'node:util';
import { asBuffer } from '../../lib/base/bytes.ts';
import { MAX_TEXT_FILE_BYTES } from '../../lib/base/limits.ts';
import { badFile, fileError } from './files.ts';

export interface Line {
  /** From 1, as an editor counts. */
  number: number;
  text: string;
}

interface Encoding {
  name: string;
  /** Bytes in a code unit. */
  width: number;
  lf: Buffer;
  cr: Buffer;
  /** Throws for bytes that are not text, and drops a leading byte-order mark. */
  decode(bytes: Buffer): string;
}

const SNIFF_BYTES = 4;
const utf8 = new TextDecoder('utf-8', { fatal: true });
const utf16 = new TextDecoder('utf-16le', { fatal: true });

const UTF_8: Encoding = {
  name: 'UTF-8',
  width: 1,
  lf: Buffer.of(10),
  cr: Buffer.of(13),
  decode: (bytes) => utf8.decode(bytes),
};
const UTF_16_LE: Encoding = {
  name: 'UTF-16',
  width: 2,
  lf: Buffer.of(10, 0),
  cr: Buffer.of(13, 0),
  decode: (bytes) => utf16.decode(bytes),
};
const UTF_16_BE: Encoding = {
  name: 'UTF-16',
  width: 2,
  lf: Buffer.of(0, 10),
  cr: Buffer.of(0, 13),
  decode: (bytes) => utf16.decode(Buffer.from(bytes).swap16()),
};

/** Without a mark, UTF-16 shows by the zero in its first character, which in all our formats is ASCII. */
function encodingOf(name: string, [first, second, third, fourth]: Buffer): Encoding {
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  if ((little && third === 0 && fourth === 0) || (first === 0 && second === 0)) {
    throw badFile(name, 'this is neither UTF-8 nor UTF-16 text; save it as UTF-8');
  }
  if (little) return UTF_16_LE;
  return (first === 0xfe && second === 0xff) || first === 0 ? UTF_16_BE : UTF_8;
}

/** Where a whole code unit next occurs, or the length of `bytes`. */
function find(bytes: Buffer, unit: Buffer, from: number): number {
  let at = bytes.indexOf(unit, from);
  while (at > 0 && at % unit.length !== 0) at = bytes.indexOf(unit, at + 1);
  return at < 0 ? bytes.length : at;
}

class LineSplitter {
  private readonly name: string;
  private readonly maxLineBytes: number;
  private encoding: Encoding | undefined;
  /** Too few bytes to tell the encoding by, or half a code unit. */
  private carried: Buffer = Buffer.alloc(0);
  private parts: Buffer[] = [];
  private partBytes = 0;
  private number = 1;
  private afterCr = false;

  constructor(name: string, maxLineBytes: number) {
    this.name = name;
    this.maxLineBytes = maxLineBytes;
  }

  *take(chunk: Buffer, isLast: boolean): Generator<Line> {
    const all = this.carried.length > 0 ? Buffer.concat([this.carried, chunk]) : chunk;
    this.carried = all;
    if (!this.encoding && all.length < SNIFF_BYTES && !isLast) return;
    const encoding = (this.encoding ??= encodingOf(this.name, all));
    const bytes = all.subarray(0, isLast ? all.length : all.length - (all.length % encoding.width));
    this.carried = all.subarray(bytes.length);
    for (let at = 0, lf = -1, cr = -1; at < bytes.length;) {
      if (lf < at) lf = find(bytes, encoding.lf, at);
      if (cr < at) cr = find(bytes, encoding.cr, at);
      const end = Math.min(lf, cr);
      const endsCrlf = this.afterCr && lf === at;
      this.parts.push(bytes.subarray(at, end));
      this.partBytes += end - at;
      // The margin is for a byte-order mark.
      if (this.partBytes > this.maxLineBytes * encoding.width + SNIFF_BYTES) throw this.tooLong();
      if (end < bytes.length && !endsCrlf) yield this.finish(encoding);
      this.afterCr = cr < lf;
      at = end + encoding.width;
    }
    if (isLast && this.partBytes > 0) yield this.finish(encoding);
  }

  private finish(encoding: Encoding): Line {
    let text: string;
    try {
      text = encoding.decode(Buffer.concat(this.parts));
    } catch (error) {
      throw badFile(this.name, `line ${this.number} is not valid ${encoding.name}; save the file as UTF-8`, error);
    }
    if (Buffer.byteLength(text) > this.maxLineBytes) throw this.tooLong();
    this.parts = [];
    this.partBytes = 0;
    return { number: this.number++, text };
  }

  private tooLong(): Error {
    return badFile(this.name, `line ${this.number} is longer than ${this.maxLineBytes} bytes`);
  }
}

/** The lines of a stream that are not blank, each at most `maxLineBytes` as UTF-8. `name` is for error messages. */
export async function* linesOf(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  name: string,
  maxLineBytes: number,
): AsyncGenerator<Line> {
  const splitter = new LineSplitter(name, maxLineBytes);
  for await (const chunk of chunks) {
    for (const line of splitter.take(asBuffer(chunk), false)) if (line.text.trim()) yield line;
  }
  for (const line of splitter.take(Buffer.alloc(0), true)) if (line.text.trim()) yield line;
}

/** A strict decoder for a stream that starts with `head`. */
export function decoderFor(name: string, head: Buffer): TextDecoder {
  const encoding = encodingOf(name, head);
  const label = encoding === UTF_8 ? 'utf-8' : encoding === UTF_16_LE ? 'utf-16le' : 'utf-16be';
  return new TextDecoder(label, { fatal: true });
}

async function* chunksOf(path: string): AsyncGenerator<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    throw fileError(path, error);
  }
}

/** All of a small stream, with its lines joined by LF. */
export async function readText(
  stream: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  name: string,
  maxBytes: number,
): Promise<string> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > maxBytes) throw badFile(name, `it is over ${maxBytes} bytes, too large for a file of this kind`);
    chunks.push(chunk);
  }
  const lines = new LineSplitter(name, maxBytes).take(Buffer.concat(chunks), true);
  return Array.from(lines, ({ text }) => text).join('\n');
}

export function readTextFile(path: string, maxBytes = MAX_TEXT_FILE_BYTES): Promise<string> {
  return readText(chunksOf(path), path, maxBytes);
}

export function parseJson(text: string, name: string, advice: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    // The parser's own message may quote the file, and with it a secret key.
    const position = /at position (\d+)/.exec(String(error))?.[1];
    const where = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw badFile(name, `this is not valid JSON${where}; ${advice}`);
  }
}

export async function readJsonFile(path: string, maxBytes = MAX_TEXT_FILE_BYTES): Promise<unknown> {
  const text = await readTextFile(path, maxBytes);
  if (!text.trim()) throw badFile(path, 'the file is empty');
  return parseJson(text, path, 'mend it, or restore it from a copy');
}
