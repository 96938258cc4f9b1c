/** Heads, versions and open slots on disk, as docs/disk-format.md gives them. Their checksums have been checked. */
import type { Head, Version } from '../../lib/protocol/head.ts';
import type { Lock, Quorum } from '../../lib/ring/proofs.ts';
import type { OpenSlot } from '../../lib/seat/store.ts';
import type { FieldReader, FieldWriter } from '../../lib/wire/fields.ts';

export function writeVersion(out: FieldWriter, { version, parent, value }: Version): FieldWriter {
  return out.uint48(version).hex(parent).bytes(value);
}

export function readVersion(from: FieldReader): Version {
  return { version: from.uint48(), parent: from.hex(), value: from.bytesOrNull() };
}

export function writeHead(out: FieldWriter, head: Head): FieldWriter {
  writeVersion(out.text(head.service).text(head.name), head);
  return writeQuorum(out.uint48(head.slot).hex(head.previous).hex(head.batchHash), head.certificate).bytes(
    head.sessions,
  );
}

export function readHead(from: FieldReader): Head {
  return {
    service: from.text(),
    name: from.text(),
    version: from.uint48(),
    parent: from.hex(),
    value: from.bytesOrNull(),
    slot: from.uint48(),
    previous: from.hex(),
    batchHash: from.hex(),
    certificate: readQuorum(from),
    sessions: from.bytes(),
  };
}

export function writeOpenSlot(out: FieldWriter, { slot, epoch, round, voted, lock, uid }: OpenSlot): FieldWriter {
  out
    .uint48(slot)
    .uint32(epoch)
    .uint32(round)
    .byte(voted ? 1 : 0);
  if (voted) out.hex(voted);
  // Release 1 reads no further than this byte, so it passes over the uid.
  if (!lock) return uid ? out.byte(0).text(uid.service).text(uid.name) : out.byte(0);
  const { requests, previous, stateHash } = lock.batch;
  out.byte(lock.provenBy === 'vote' ? 1 : 2).uint32(requests.length);
  for (const request of requests) out.bytes(request);
  return writeQuorum(out.hex(previous).hex(stateHash), lock.quorum);
}

export function readOpenSlot(from: FieldReader): OpenSlot {
  const open = {
    slot: from.uint48(),
    epoch: from.uint32(),
    round: from.uint32(),
    voted: from.byte() ? from.hex() : null,
    lock: readLock(from),
  };
  return from.isAtEnd ? open : { ...open, uid: { service: from.text(), name: from.text() } };
}

function readLock(from: FieldReader): Lock | null {
  const kind = from.byte();
  if (kind === 0) return null;
  const batch = { requests: from.list(() => from.bytes()), previous: from.hex(), stateHash: from.hex() };
  return { batch, provenBy: kind === 1 ? 'vote' : 'commit', quorum: readQuorum(from) };
}

function writeQuorum(out: FieldWriter, { epoch, round, signers }: Quorum): FieldWriter {
  return out.uint32(epoch).uint32(round).bytes(signers);
}

function readQuorum(from: FieldReader): Quorum {
  return { epoch: from.uint32(), round: from.uint32(), signers: from.bytes() };
}
