import { createCipheriv } from 'node:crypto';

/** Bytes that look random, and are the same for the same seed. */
export function noise(length: number, seed = 0): Buffer {
  return createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(length));
}
