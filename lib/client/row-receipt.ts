/** A database's receipt: a certified head as in any receipt, and the pages from its root down to one key. */
import * as z from 'zod';
import { EMPTY } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { provenRow } from '../database/proof.ts';
import { rowProofFields, type RowProof } from '../protocol/database.ts';
import { isProven, publicHead } from '../protocol/head.ts';
import type { Chain } from '../ring/chain.ts';
import type { SigningHost } from '../ring/founding.ts';
import { naturalKey } from '../ring/keys.ts';
import { DATABASES } from '../services/table.ts';
import { decode, encode, record } from '../wire/codec.ts';
import type { ProvenRow, RowReceipt } from './database/api.ts';
import { rowOf } from './database/forms.ts';
import {
  FORMAT_VERSION,
  base64,
  chainOf,
  lineageFields,
  lineageOf,
  notValid,
  parseReceipt,
  ringSchema,
  unlessDamaged,
  type Lineage,
} from './receipt.ts';

const FORMAT = 'ringfort-row-receipt';

const { path, salt } = rowProofFields;
const receiptProof = record<Lineage & Omit<RowProof, 'value'>>({ ...lineageFields, head: publicHead, path, salt });

const receiptSchema = z.object({
  ring: ringSchema,
  database: z.string(),
  revision: z.int(),
  keyBase64: base64,
  valueBase64: base64.nullable(),
  proof: base64,
});

export function isRowReceipt(receipt: unknown): boolean {
  return (Object(receipt) as { format?: unknown }).format === FORMAT;
}

/** Undefined unless the proof leads from its head, which is proven, to the key. */
export function rowReceiptOf(chain: Chain, proof: RowProof, key: Buffer): RowReceipt | undefined {
  try {
    const { revision, pair } = provenRow(chain.notary, proof, key);
    return {
      format: FORMAT,
      formatVersion: FORMAT_VERSION,
      ring: chain.notary.ring,
      database: proof.head.name,
      revision,
      keyBase64: key.toString('base64'),
      valueBase64: pair?.value.toString('base64') ?? null,
      proof: encode(receiptProof, { ...proof, ...lineageOf(chain, proof.head) }).toString('base64'),
    };
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

export function checkRowReceipt(host: SigningHost, receipt: unknown, ringId: string): ProvenRow {
  const {
    ring,
    database,
    revision,
    keyBase64: rawKey,
    valueBase64: value,
    proof,
  } = parseReceipt(receipt, ringId, FORMAT, receiptSchema);
  return unlessDamaged(() => {
    const decoded = decode(receiptProof, proof);
    const chain = chainOf(host, decoded, ring, ringId);
    const key = naturalKey(chain.notary, { service: DATABASES, name: database });
    if (decoded.head.name !== database || !isProven(chain, key, decoded.head))
      throw notValid('the seats did not certify this state of that database');
    const proven = provenRow(chain.notary, { ...decoded, value: value ?? EMPTY }, rawKey);
    if (proven.revision !== revision || !proven.pair !== (value === null))
      throw notValid('its proof is of another revision or value');
    return { database, revision, rawKey, row: proven.pair && rowOf(proven.pair) };
  });
}
