/** 32 bytes as 64 lower-case hex digits: a key, a digest or an id. Such strings sort as their numbers do. */
export type Hex = string;

export const HASH_BYTES = 32;
export const ZERO: Hex = '0'.repeat(2 * HASH_BYTES);
export const EMPTY: Buffer = Buffer.alloc(0);

export function isHex(text: string): boolean {
  return /^[0-9a-f]{64}$/.test(text);
}

export function fromHex(hex: string): Buffer {
  return Buffer.from(hex, 'hex');
}

/** A view, not a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** The start of an id, for people to read. */
export function short(id: Hex): string {
  return id.slice(0, 8);
}
