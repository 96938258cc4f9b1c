import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { SIGNATURE_CACHE_ENTRIES } from '../base/limits.ts';
import type { Host, KeyPair } from '../base/ports.ts';
import { Domain, Hasher } from './hash.ts';

/** Hashes, signs and checks for one ring. What is signed is always a digest made by `hash`. */
export class Notary extends Hasher {
  private readonly host: Pick<Host, 'signatures' | 'meter'>;
  private readonly checked = new Cache<Hex, true>(SIGNATURE_CACHE_ENTRIES);

  constructor(ring: Hex, host: Pick<Host, 'signatures' | 'meter'>) {
    super(ring);
    this.host = host;
  }

  sign(keys: KeyPair, digest: Hex): Buffer {
    this.host.meter.count('signatures_made');
    return this.host.signatures.sign(keys, digest);
  }

  /** One signature covers a whole sheet and turns up in many proofs, so good ones are remembered. */
  verify(signer: Hex, digest: Hex, signature: Buffer): boolean {
    const seen = this.hash(Domain.checkedSignature, signer, digest, signature);
    if (this.checked.get(seen)) return true;
    this.host.meter.count('signatures_checked');
    if (!this.host.signatures.verify(signer, digest, signature)) return false;
    this.checked.set(seen, true);
    return true;
  }
}
