import type { Hex } from '../../base/bytes.ts';
import { RingfortError, messageOf } from '../../base/errors.ts';
import { MAX_KEY_BYTES, MAX_VALUE_BYTES } from '../../base/limits.ts';
import type { Host, KeyPair, Scope } from '../../base/ports.ts';
import type { Credential } from '../../crypto/credential.ts';
import type { Peers } from '../../net/peers.ts';
import type { Operation } from '../../protocol/request.ts';
import type { Chain } from '../../ring/chain.ts';
import { naturalKey, type Uid } from '../../ring/keys.ts';
import { encodeArguments, resultOf } from '../../services/values.ts';
import { isText } from '../../wire/codec.ts';
import { Beginnings } from './beginnings.ts';
import { Deadlines, type Deadline } from './deadline.ts';
import { Lanes } from './lanes.ts';
import type { Party } from './party.ts';
import { Reader } from './reader.ts';
import { Sources } from './sources.ts';
import type { Submitter } from './submitter.ts';

/** What every part of a connected client is built on: the ring as it knows it, updates, and reads. */
export class Session implements Party {
  readonly scope: Scope;
  readonly host: Host;
  readonly keys: KeyPair;
  readonly credential: Credential;
  readonly chain: Chain;
  readonly peers: Peers;
  readonly deadlines: Deadlines;
  readonly submitter: Submitter;
  readonly sources: Sources;
  private readonly lanes: Record<'updates' | 'renewals', Lanes>;
  private readonly reader: Reader;

  constructor(scope: Scope, party: Party, submitter: Submitter, credential: Credential, timeoutMs: number | undefined) {
    this.scope = scope;
    this.host = party.host;
    this.keys = party.keys;
    this.chain = party.chain;
    this.peers = party.peers;
    this.credential = credential;
    this.deadlines = new Deadlines(scope, timeoutMs, () => party.peers.isBackedUp());
    this.submitter = submitter;
    this.sources = new Sources(scope, party);
    const beginnings = credential.role === 'admin' ? undefined : new Beginnings(scope, party);
    this.lanes = {
      updates: new Lanes(submitter, 'updates', beginnings),
      renewals: new Lanes(submitter, 'renewals', beginnings),
    };
    this.reader = new Reader(party, this.submitter, this.sources);
  }

  /** Throws unless the uid's name is a valid key. */
  keyOf(uid: Uid, what = 'a key'): Hex {
    checkName(uid.name, what);
    return naturalKey(this.chain.notary, uid);
  }

  async update(
    uid: Uid,
    operation: Operation,
    deadline: Deadline,
    lane: 'updates' | 'renewals' = 'updates',
  ): Promise<unknown> {
    return resultOf(await this.lanes[lane].run(this.keyOf(uid), uid, operation, deadline));
  }

  async query(uid: Uid, operation: Operation, deadline: Deadline): Promise<unknown> {
    return resultOf(await this.outcomeOf(uid, operation, deadline));
  }

  /** A query's outcome, which a correct seat vouches for. It rejects if the seats refuse to run it. */
  outcomeOf(uid: Uid, { method, args }: Operation, deadline: Deadline): Promise<Buffer> {
    const query = { service: uid.service, name: uid.name, method, args };
    return this.reader.read(this.keyOf(uid), query, deadline);
  }
}

function checkName(name: unknown, what: string): void {
  if (isText(name, MAX_KEY_BYTES) && name !== '') return;
  const isTooLong = typeof name === 'string' && Buffer.byteLength(name) > MAX_KEY_BYTES;
  throw new RingfortError(
    isTooLong ? 'TOO_LARGE' : 'INVALID_ARGUMENT',
    `${what} is 1 to ${MAX_KEY_BYTES} bytes of UTF-8`,
  );
}

/** A call with arguments that a user gave. */
export function operationOf(method: string, args: unknown[] = []): Operation {
  let encoded: Buffer;
  try {
    encoded = encodeArguments(args);
  } catch (error) {
    throw new RingfortError('INVALID_ARGUMENT', `the arguments of ${method} cannot be sent: ${messageOf(error)}`);
  }
  if (encoded.length <= MAX_VALUE_BYTES) return { method, args: encoded };
  throw new RingfortError('TOO_LARGE', `the arguments of ${method} are over ${MAX_VALUE_BYTES} bytes`);
}

/** The bytes of a value or a blob that a user gave. They may be a view of the user's own. */
export function bytesOf(value: unknown): Uint8Array {
  const bytes = isText(value, Infinity) ? Buffer.from(value) : value;
  if (!(bytes instanceof Uint8Array)) {
    throw new RingfortError('INVALID_ARGUMENT', 'a value is a well-formed string or a Uint8Array');
  }
  if (bytes.length <= MAX_VALUE_BYTES) return bytes;
  throw new RingfortError('TOO_LARGE', `a value is at most ${MAX_VALUE_BYTES} bytes, and this one has ${bytes.length}`);
}
