/** putBlob and getBlob. */
import { EMPTY, isHex, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_CLIENT_LARGE_BLOBS_IN_FLIGHT, MAX_CLIENT_SMALL_BLOBS_IN_FLIGHT, MAX_VALUE_BYTES } from '../base/limits.ts';
import { Semaphore } from '../base/semaphore.ts';
import { sha256 } from '../crypto/hash.ts';
import { blobKey, getBlobCall, putBlobCall, signBlob } from '../protocol/blob.ts';
import type { Client } from './api.ts';
import { Cover } from './quorum/cover.ts';
import type { Deadline } from './quorum/deadline.ts';
import { bytesOf, type Session } from './quorum/session.ts';
import { unproven } from './quorum/sources.ts';

/** All the small blobs in flight weigh as much as two of the largest. */
const SMALL_BLOB_BYTES = (2 * MAX_VALUE_BYTES) / MAX_CLIENT_SMALL_BLOBS_IN_FLIGHT;

export function blobsOf(session: Session): Pick<Client, 'putBlob' | 'getBlob'> {
  const { chain, peers, deadlines, keys, credential, sources } = session;
  const smallPuts = new Semaphore(MAX_CLIENT_SMALL_BLOBS_IN_FLIGHT);
  const largePuts = new Semaphore(MAX_CLIENT_LARGE_BLOBS_IN_FLIGHT);

  async function put(content: Buffer, deadline: Deadline): Promise<Hex> {
    const hash = sha256(content);
    const key = blobKey(chain.notary, hash);
    const { signature } = signBlob(chain.notary, keys, credential, key, content);
    const range = { first: key, last: key };
    const args = { key, content, signature };
    const cover = new Cover(session, range, deadline, async (seat) => {
      deadline.hasLeft ||= peers.reach(seat);
      const epoch = await peers.call(seat, putBlobCall, args);
      deadline.hasLeft = true;
      return { epoch, ranges: [range] };
    });
    // The call to a silent seat outlives the put, and must not keep each chunk of a large file in memory.
    await cover.complete().finally(() => (args.content = EMPTY));
    return hash;
  }

  async function get(hash: Hex, deadline: Deadline): Promise<Buffer | undefined> {
    const key = blobKey(chain.notary, hash);
    /** The epoch in which each seat had none. */
    const absences = new Map<Hex, number>();
    const found = await sources.fetch(key, deadline, async (seat) => {
      const { epoch, content } = await peers.call(seat, getBlobCall, key);
      if (content && sha256(content) !== hash) throw unproven(seat, 'a blob');
      if (content) return content;
      absences.set(seat, epoch);
      const { current } = chain;
      const without = current.seatsOf(key).filter(({ id }) => absences.get(id) === current.epoch);
      return without.length >= current.quorum ? null : undefined;
    });
    return found ?? undefined;
  }

  return {
    putBlob: (bytes, options = {}) =>
      deadlines.within(options, (deadline) => {
        // A copy, since the caller may change its own while this waits.
        const content = Buffer.from(bytesOf(bytes));
        return (content.length <= SMALL_BLOB_BYTES ? smallPuts : largePuts).run(() => put(content, deadline));
      }),

    getBlob: (hash, options = {}) =>
      deadlines.within(options, (deadline) => {
        if (typeof hash === 'string' && isHex(hash.toLowerCase())) return get(hash.toLowerCase(), deadline);
        throw new RingfortError('INVALID_ARGUMENT', "a blob's hash is 64 hex digits");
      }),
  };
}
