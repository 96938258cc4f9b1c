/** Receipts: a certified head, with the chain of epochs that leads from the genesis to its signers. */
import * as z from 'zod';
import { isHex, short } from '../base/bytes.ts';
import { Malformed, RingfortError } from '../base/errors.ts';
import { MAX_FRAME_BYTES, MAX_FRAME_ITEMS, MAX_KEY_BYTES, MAX_MEMBERS, MAX_VALUE_BYTES } from '../base/limits.ts';
import type { Host } from '../base/ports.ts';
import { isProven, type PublicHead } from '../protocol/head.ts';
import { Chain, chainEntry } from '../ring/chain.ts';
import { objectionToGenesis } from '../ring/founding.ts';
import { ringIdOf, type Genesis } from '../ring/genesis.ts';
import { naturalKey } from '../ring/keys.ts';
import { quorum } from '../ring/proofs.ts';
import { KEYS } from '../services/table.ts';
import { bytes, decode, encode, hex, isText, list, record, uint32, uint48 } from '../wire/codec.ts';
import type { Receipt } from './api.ts';

const FORMAT = 'ringfort-receipt';
const FORMAT_VERSION = 1;

/** What a valid receipt proves. */
export interface Proven {
  key: string;
  version: number;
  value: Uint8Array;
}

/** The key, the version and the value are left out, so that those which people read are the ones that are checked. */
interface ReceiptProof extends Omit<PublicHead, 'service' | 'name' | 'version' | 'value'> {
  genesis: Genesis;
  /** Each is encoded on its own, since a long chain has more items than one message may. */
  entries: Buffer[];
}

const receiptProof = record<ReceiptProof>({
  genesis: record<Genesis>({ authority: hex, faults: uint32, history: uint32, founders: list(hex, MAX_MEMBERS) }),
  entries: list(bytes(MAX_FRAME_BYTES), MAX_FRAME_ITEMS),
  parent: hex,
  slot: uint48,
  previous: hex,
  batchHash: hex,
  certificate: quorum,
  sessionsHash: hex,
});

/** Only the one spelling, so that no altered text passes. */
const base64 = z.string().transform((text, context) => {
  const decoded = Buffer.from(text, 'base64');
  if (decoded.toString('base64') !== text) context.addIssue({ code: 'custom', message: 'expected base64' });
  return decoded;
});

const headerSchema = z.object({ format: z.literal(FORMAT), formatVersion: z.int().min(1) });

const receiptSchema = z.object({
  ring: z.string().refine(isHex, 'expected 64 hex digits'),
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
  const entries = chain.entries.slice(0, head.certificate.epoch).map((each) => Buffer.from(encode(chainEntry, each)));
  return {
    format: FORMAT,
    formatVersion: FORMAT_VERSION,
    ring: chain.notary.ring,
    key: head.name,
    version: head.version,
    valueBase64: head.value.toString('base64'),
    proof: encode(receiptProof, { ...head, genesis: chain.current.genesis, entries }).toString('base64'),
  };
}

export function checkReceipt(host: Pick<Host, 'signatures' | 'meter'>, receipt: unknown, ringId: string): Proven {
  if (typeof ringId !== 'string' || !isHex(ringId.toLowerCase())) {
    throw new RingfortError('INVALID_ARGUMENT', "a ring's id is 64 hex digits");
  }
  const { ring, key, version, valueBase64: value, proof } = parse(receipt);
  try {
    const { genesis, entries, ...rest } = decode(receiptProof, proof);
    if (objectionToGenesis(genesis) || ringIdOf(genesis) !== ring)
      throw invalid('its proof is not of the ring it names');
    if (ring !== ringId.toLowerCase()) {
      throw new RingfortError('WRONG_RING', `the receipt is from ring ${short(ring)}, not from ring ${short(ringId)}`);
    }
    const chain = new Chain(genesis, host);
    for (const encoded of entries) {
      const entry = decode(chainEntry, encoded);
      if (!chain.isNext(entry)) throw invalid(`its epoch ${chain.current.epoch + 1} is not certified`);
      chain.append(entry);
    }
    const head = { ...rest, service: KEYS, name: key, version, value };
    if (isProven(chain, naturalKey(chain.notary, head), head)) return { key, version, value };
    throw invalid('the seats did not certify this key, version and value');
  } catch (error) {
    throw error instanceof Malformed ? invalid('its proof is damaged') : error;
  }
}

function parse(receipt: unknown): z.output<typeof receiptSchema> {
  const header = headerSchema.safeParse(receipt);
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
  const { data, error } = receiptSchema.safeParse(receipt);
  if (data) return data;
  throw invalid(error.issues.map(({ path, message }) => `${path.join('.')}: ${message}`).join('; '));
}

function invalid(why: string): RingfortError {
  return new RingfortError('INVALID_ARGUMENT', `the receipt is not valid: ${why}`);
}
