import { HASH_BYTES } from '../../lib/base/bytes.ts';
import type { Signer } from '../../lib/ring/proofs.ts';
import { beginFields } from '../../lib/wire/fields.ts';

/** A quorum's signers, from proofs that a test has made or altered. */
export function packSigners(signers: Signer[]): Buffer {
  const out = beginFields();
  for (const { seat, proof } of signers) {
    out.byte(seat).byte(proof.index);
    out.byte(proof.path.length / HASH_BYTES);
    out.raw(proof.path).raw(proof.signature);
  }
  return out.end();
}
