/** 32 bytes as 64 lower-case hex digits: a key, a digest or an id. Such strings sort as their numbers do. */
export type Hex = string;

export const HASH_BYTES = 32;
export const ZERO: Hex = '0'.repeat(2 * HASH_BYTES);
export const EMPTY: Buffer = Buffer.alloc(0);

export function isHex(text: string): boolean {
  return /^[0-9a-f]{64}$/.test(text);
}

/** The value of a lower-case hex digit. */
export function digitAt(hex: string, at: number): number {
  const code = hex.charCodeAt(at);
  return (code & 15) + 9 * (code >> 6);
}

/** Returns where the bytes end. At the size of a hash, a call into `Buffer.write` costs more than this loop. */
export function writeHex(target: Uint8Array, at: number, hex: string): number {
  for (let from = 0; from < hex.length; from += 2) target[at++] = (digitAt(hex, from) << 4) | digitAt(hex, from + 1);
  return at;
}

/** Returns where the bytes end. For a few of them: `Buffer.copy` makes a view first. */
export function copyBytes(source: Uint8Array, from: number, length: number, target: Uint8Array, at: number): number {
  for (let done = 0; done < length; done++) target[at + done] = source[from + done] as number;
  return at + length;
}

export function fromHex(hex: string): Buffer {
  const bytes = Buffer.allocUnsafe(hex.length >> 1);
  writeHex(bytes, 0, hex);
  return bytes;
}

/** Quicker than `Buffer.from`. */
export function copyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafe(bytes.length);
  copy.set(bytes);
  return copy;
}

/** A view, not a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** The start of an id, for people to read. */
export function short(id: Hex): string {
  return id.slice(0, 8);
}

/** Node skips whatever it cannot decode, so a text is base64 only if it comes back the same, padding aside. */
export function fromBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64');
  const again = bytes.toString('base64');
  return text === again || text === again.replace(/=?=$/, '') ? bytes : undefined;
}
