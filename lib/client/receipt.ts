/** Receipts: a certified head, with the chain of epochs that leads from the genesis to its signers. */
import * as z from 'zod';
import { isHex, short, type Hex } from '../base/bytes.ts';
import { Malformed, RingfortError } from '../base/errors.ts';
import { MAX_FRAME_BYTES, MAX_FRAME_ITEMS, MAX_KEY_BYTES, MAX_MEMBERS, MAX_VALUE_BYTES } from '../base/limits.ts';
import { isProven, type PublicHead } from '../protocol/head.ts';
import { Chain, chainEntry } from '../ring/chain.ts';
import { objectionToGenesis, type SigningHost } from '../ring/founding.ts';
import { ringIdOf, type Genesis } from '../ring/genesis.ts';
import { naturalKey } from '../ring/keys.ts';
import { quorum } from '../ring/proofs.ts';
import { KEYS } from '../services/table.ts';
import { bytes, decode, encode, hex, isText, list, record, uint32, uint48 } from '../wire/codec.ts';
import type { Proven, Receipt } from './api.ts';

const FORMAT = 'ringfort-receipt';
export const FORMAT_VERSION = 1;

/** What leads from a ring's id to the seats that signed a head. */
export interface Lineage {
  genesis: Genesis;
  /** Each is encoded on its own, since a long chain has more items than one message may. */
  entries: Buffer[];
}

export const lineageFields = {
  genesis: record<Genesis>({ authority: hex, faults: uint32, history: uint32, founders: list(hex, MAX_MEMBERS) }),
  entries: list(bytes(MAX_FRAME_BYTES), MAX_FRAME_ITEMS),
};

/** The key, the version and the value are left out, so that those which people read are the ones that are checked. */
const receiptProof = record<Lineage & Omit<PublicHead, 'service' | 'name' | 'version' | 'value'>>({
  ...lineageFields,
  parent: hex,
  slot: uint48,
  previous: hex,
  batchHash: hex,
  certificate: quorum,
  sessionsHash: hex,
});

/** Only the one spelling, so that no altered text passes. */
export const base64 = z.string().transform((text, context) => {
  const decoded = Buffer.from(text, 'base64');
  if (decoded.toString('base64') !== text) context.addIssue({ code: 'custom', message: 'expected base64' });
  return decoded;
});

export const ringSchema = z.string().refine(isHex, 'expected 64 hex digits');

const receiptSchema = z.object({
  ring: ringSchema,
  key: z.string().refine((key) => isText(key, MAX_KEY_BYTES), `expected up to ${MAX_KEY_BYTES} bytes of text`),
  version: z
    .int()
    .min(1)
    .lt(2 ** 48),
  valueBase64: base64.refine(({ length }) => length <= MAX_VALUE_BYTES, `expected up to ${MAX_VALUE_BYTES} bytes`),
  proof: base64,
});

/** Undefined for a deleted key. `head` is proven, so the chain has its epoch. */
export function receiptOf(chain: Chain, head: PublicHead): Receipt | undefined {
  if (!head.value) return undefined;
  return {
    format: FORMAT,
    formatVersion: FORMAT_VERSION,
    ring: chain.notary.ring,
    key: head.name,
    version: head.version,
    valueBase64: head.value.toString('base64'),
    proof: encode(receiptProof, { ...head, ...lineageOf(chain, head) }).toString('base64'),
  };
}

export function lineageOf(chain: Chain, { certificate }: PublicHead): Lineage {
  const entries = chain.entries.slice(0, certificate.epoch).map((each) => Buffer.from(encode(chainEntry, each)));
  return { genesis: chain.current.genesis, entries };
}

export function checkReceipt(host: SigningHost, receipt: unknown, ringId: string): Proven {
  const { ring, key, version, valueBase64: value, proof } = parseReceipt(receipt, ringId, FORMAT, receiptSchema);
  return unlessDamaged(() => {
    const { genesis, entries, ...rest } = decode(receiptProof, proof);
    const chain = chainOf(host, { genesis, entries }, ring, ringId);
    const head = { ...rest, service: KEYS, name: key, version, value };
    if (isProven(chain, naturalKey(chain.notary, head), head)) return { key, version, value };
    throw notValid('the seats did not certify this key, version and value');
  });
}

/** `ring` is the id that the receipt names, and `ringId` the one that its reader trusts. */
export function chainOf(host: SigningHost, { genesis, entries }: Lineage, ring: Hex, ringId: string): Chain {
  if (objectionToGenesis(genesis) || ringIdOf(genesis) !== ring)
    throw notValid('its proof is not of the ring it names');
  if (ring !== ringId.toLowerCase()) {
    throw new RingfortError('WRONG_RING', `the receipt is from ring ${short(ring)}, not from ring ${short(ringId)}`);
  }
  const chain = new Chain(genesis, host);
  for (const encoded of entries) {
    const entry = decode(chainEntry, encoded);
    if (!chain.isNext(entry)) throw notValid(`its epoch ${chain.current.epoch + 1} is not certified`);
    chain.append(entry);
  }
  return chain;
}

export function unlessDamaged<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof Malformed ? notValid('its proof is damaged') : error;
  }
}

export function parseReceipt<T>(receipt: unknown, ringId: string, format: string, schema: z.ZodType<T>): T {
  if (typeof ringId !== 'string' || !isHex(ringId.toLowerCase())) {
    throw new RingfortError('INVALID_ARGUMENT', "a ring's id is 64 hex digits");
  }
  const header = z.object({ format: z.literal(format), formatVersion: z.int().min(1) }).safeParse(receipt);
  if (!header.success) {
    throw new RingfortError(
      'INVALID_ARGUMENT',
      'this is not a receipt: give what "get --receipt" wrote, as parsed JSON',
    );
  }
  if (header.data.formatVersion > FORMAT_VERSION) {
    const versions = `format version ${header.data.formatVersion}, and this release reads up to ${FORMAT_VERSION}`;
    throw new RingfortError('INVALID_ARGUMENT', `the receipt has ${versions}; upgrade Ringfort`);
  }
  const { data, error } = schema.safeParse(receipt);
  if (!error) return data;
  throw notValid(error.issues.map(({ path, message }) => `${path.join('.')}: ${message}`).join('; '));
}

export function notValid(why: string): RingfortError {
  return new RingfortError('INVALID_ARGUMENT', `the receipt is not valid: ${why}`);
}
