import type { Hex } from '../base/bytes.ts';
import { MAX_URL_BYTES } from '../base/limits.ts';
import type { KeyPair } from '../base/ports.ts';
import { Domain } from '../crypto/hash.ts';
import type { Notary } from '../crypto/notary.ts';
import { hex, record, signature, text, uint48, type Codec } from '../wire/codec.ts';

/** Where a node says it can be reached. Of two, the one with the higher counter is the later. */
export interface Address {
  id: Hex;
  url: string;
  counter: number;
  signature: Buffer;
}

export const address: Codec<Address> = record<Address>({
  id: hex,
  url: text(MAX_URL_BYTES),
  counter: uint48,
  signature,
});

function digestOf(notary: Notary, id: Hex, url: string, counter: number): Hex {
  return notary.hash(Domain.address, id, Buffer.from(url), counter);
}

export function signAddress(notary: Notary, keys: KeyPair, url: string, counter: number): Address {
  return { id: keys.id, url, counter, signature: notary.sign(keys, digestOf(notary, keys.id, url, counter)) };
}

export function isSignedAddress(notary: Notary, { id, url, counter, signature }: Address): boolean {
  return notary.verify(id, digestOf(notary, id, url, counter), signature);
}
