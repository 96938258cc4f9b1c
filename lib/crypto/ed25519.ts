import sodium from 'sodium-native';
import { fromHex } from '../base/bytes.ts';
import type { Signatures } from '../base/ports.ts';

export const SEED_BYTES = 32;

export const ed25519: Signatures = {
  keyPair(seed) {
    const publicKey = Buffer.alloc(sodium.crypto_sign_PUBLICKEYBYTES);
    const secret = Buffer.alloc(sodium.crypto_sign_SECRETKEYBYTES);
    sodium.crypto_sign_seed_keypair(publicKey, secret, seed);
    return { id: publicKey.toString('hex'), secret };
  },

  sign(keys, digest) {
    const signature = Buffer.allocUnsafe(sodium.crypto_sign_BYTES);
    sodium.crypto_sign_detached(signature, fromHex(digest), keys.secret);
    return signature;
  },

  verify: (signer, digest, signature) =>
    signature.length === sodium.crypto_sign_BYTES &&
    sodium.crypto_sign_verify_detached(signature, fromHex(digest), fromHex(signer)),
};
