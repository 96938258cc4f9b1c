/** A faulty client. It has a genuine credential, and signs and sends whatever it likes. */
import type { Host, KeyPair } from '../../lib/base/ports.ts';
import type { Credential } from '../../lib/crypto/credential.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { Sheet, type Proof, type SheetCopy } from '../../lib/crypto/sheet.ts';
import { Follower } from '../../lib/net/follower.ts';
import { startOverlay, type Overlay } from '../../lib/net/overlay.ts';
import { requestBody, requestsNotice, type RequestBody, type SignedRequest } from '../../lib/protocol/request.ts';
import { Chain } from '../../lib/ring/chain.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { KEYS } from '../../lib/services/table.ts';
import { encode } from '../../lib/wire/codec.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import { COUNTER, counter } from './counter.ts';
import type { SimNode } from './node.ts';
import type { World } from './world.ts';

export const TRICKS = ['equivocates', 'replays', 'floods', 'writes to some seats', 'misdates', 'missigns'] as const;
export type Trick = (typeof TRICKS)[number];

const FLOOD_REQUESTS = 24;

export class Rogue {
  readonly name = 'rogue';
  readonly identity: Identity;
  private readonly world: World;
  private readonly host: Host;
  private readonly keys: KeyPair;
  private readonly credential: Credential;
  private readonly chain: Chain;
  private readonly peers: Overlay;
  private readonly sent: { key: string; copy: SheetCopy }[] = [];
  private count = 0;

  constructor(world: World) {
    const { genesis, seed, credential } = (this.identity = world.credential('client'));
    const host = (this.host = world.hostOf(this.name));
    const keys = (this.keys = host.signatures.keyPair(seed));
    const chain = (this.chain = new Chain(genesis, host));
    const { root } = world.startProcess(this.name);
    const transport = world.network.transport(this.name, host);
    this.world = world;
    this.credential = credential;
    this.peers = startOverlay(root, { host, chain, keys, credential, transport, seeds: world.seeds() });
    new Follower(chain, this.peers).start(root);
  }

  /** A put that may take effect at any time from now on, but only once. */
  request(key: string, changes: Partial<RequestBody> = {}): Buffer {
    const { world } = this;
    const value = `rogue.${++this.count}`;
    world.checks.offered.add(value);
    void world.recorder.perform(this.name, NEVER_ANSWERS, key, { type: 'put', value });
    const isTable = key !== COUNTER;
    const operation = isTable
      ? { method: 'put', args: pack([Buffer.from(value), null]) }
      : { method: 'add', args: pack([value]) };
    return encode(requestBody, {
      signer: this.keys.id,
      session: this.count,
      sequence: 1,
      issuedAt: this.host.clock.now(),
      service: isTable ? KEYS : counter.name,
      name: key,
      kind: 'update',
      operations: [operation],
      ...changes,
    });
  }

  sign(leaves: Buffer[]): SheetCopy {
    return { leaves, signature: this.proofOf(leaves).signature };
  }

  /** With the signature of something else. */
  missign(leaves: Buffer[]): SheetCopy {
    return { leaves, signature: this.proofOf([...leaves, ...leaves]).signature };
  }

  /** As a seat would pass it on. */
  signed(bytes: Buffer): SignedRequest {
    return { bytes, credential: this.credential, proof: this.proofOf([bytes]) };
  }

  send(to: SimNode[], copy: SheetCopy): void {
    this.peers.send(
      to.map(({ id }) => id),
      requestsNotice,
      copy,
    );
  }

  play(trick: Trick, key: string): void {
    const { world } = this;
    const { random } = world;
    const seats = random.shuffled(world.seatsOf(key));
    const cut = 1 + random.below(seats.length - 1);
    const send = (to: SimNode[], leaves: Buffer[]) => {
      const copy = this.sign(leaves);
      this.sent.push({ key, copy });
      this.send(to, copy);
    };
    world.note(this.name, `${trick} on ${key}`);
    world.reached.add('faulty client');
    if (trick === 'equivocates') {
      const number = { session: 0, sequence: this.count };
      send(seats.slice(0, cut), [this.request(key, number)]);
      send(seats.slice(cut), [this.request(key, number)]);
    } else if (trick === 'floods') {
      send(
        seats,
        Array.from({ length: FLOOD_REQUESTS }, () => this.request(key)),
      );
    } else if (trick === 'misdates') {
      const issuedAt = this.host.clock.now() + random.pick([-3_600_000, -119_900, 29_900, 30_100, 3_600_000]);
      send(seats, [this.request(key, { issuedAt })]);
    } else if (trick === 'missigns') {
      const leaves = [this.request(key)];
      this.send(seats.slice(0, cut), this.missign(leaves));
      if (random.chance(0.5)) send(seats.slice(cut), leaves);
    } else if (trick === 'replays' && this.sent.length > 0) {
      const old = random.pick(this.sent);
      this.send(world.seatsOf(old.key), old.copy);
    } else send(seats.slice(0, cut), [this.request(key)]);
  }

  private proofOf(leaves: Buffer[]): Proof {
    return Sheet.sign(this.chain.notary, Domain.request, this.keys, leaves).proofAt(0);
  }
}

const never = () => new Promise<never>(() => {});
const NEVER_ANSWERS = { put: never, get: never, delete: never };
