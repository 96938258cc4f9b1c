/** Self-verifying data: named by its hash, so it needs no agreement. */
import type { Hex } from '../base/bytes.ts';
import { MAX_VALUE_BYTES } from '../base/limits.ts';
import type { KeyPair } from '../base/ports.ts';
import { credential, isIssuedBy, objectionTo, type Credential } from '../crypto/credential.ts';
import { Domain, sha256, type Hasher } from '../crypto/hash.ts';
import type { Notary } from '../crypto/notary.ts';
import { bytes, hex, nullable, record, signature, uint32, type Codec } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';

/** The writer's signature keeps a faulty seat from filling its peers with blobs of its own. */
export interface Blob {
  content: Buffer;
  writer: Credential;
  signature: Buffer;
}

export const blob: Codec<Blob> = record<Blob>({ content: bytes(MAX_VALUE_BYTES), writer: credential, signature });

/** In listings and range digests, a blob stands as a uid that stays at this slot. */
export const BLOB_SLOT = 1;

/** The natural key of the blob whose content has this plain SHA-256. */
export function blobKey(hasher: Hasher, contentHash: Hex): Hex {
  return hasher.hash(Domain.blobKey, contentHash);
}

export function signBlob(notary: Notary, keys: KeyPair, writer: Credential, key: Hex, content: Buffer): Blob {
  return { content, writer, signature: notary.sign(keys, notary.hash(Domain.blob, key)) };
}

/** A blob stays valid when its writer is revoked. */
export function isBlobOf(notary: Notary, authority: Hex, key: Hex, held: Blob): boolean {
  return (
    blobKey(notary, sha256(held.content)) === key &&
    objectionTo(held.writer, 'write', null) === undefined &&
    isIssuedBy(notary, authority, held.writer) &&
    notary.verify(held.writer.id, notary.hash(Domain.blob, key), held.signature)
  );
}

const content = bytes(MAX_VALUE_BYTES);

/** The writer is the link's credential. The answer is the epoch in which the copy was synced. */
export const putBlobCall = defineCall(
  'putBlob',
  'anyone',
  record<{ key: Hex; content: Buffer; signature: Buffer }>({ key: hex, content, signature }),
  uint32,
);

/** Only a ready seat of `epoch` says that there is no content. */
export const getBlobCall = defineCall(
  'getBlob',
  'anyone',
  hex,
  record<{ epoch: number; content: Buffer | null }>({ epoch: uint32, content: nullable(content) }),
);
