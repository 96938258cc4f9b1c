/** Nodes that run the production overlay and Chord and nothing else, on a virtual network. */
import { Chord } from '../../actors/ring/chord.ts';
import { ZERO, type Hex } from '../../lib/base/bytes.ts';
import type { RingfortError } from '../../lib/base/errors.ts';
import type { Host, LogLine, Scope } from '../../lib/base/ports.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { Sheet } from '../../lib/crypto/sheet.ts';
import type { Shelves } from '../../lib/net/address-book.ts';
import { startOverlay, type Overlay } from '../../lib/net/overlay.ts';
import { Chain, hashOfChange, type ChainEntry } from '../../lib/ring/chain.ts';
import { admit, foundRing } from '../../lib/ring/founding.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { slotDigest } from '../../lib/ring/proofs.ts';
import type { Change } from '../../lib/ring/roster.ts';
import { ownerIndex } from '../../lib/ring/seats.ts';
import { encodeStatement } from '../../lib/ring/statement.ts';
import { packSigners } from './signers.ts';
import { VirtualNetwork } from './virtual-network.ts';
import { VirtualTime, fakeSignatures, type VirtualProcess } from './virtual-time.ts';

/** News of a neighbour moves back one node a second, along a successor list of eight. */
export const REPAIR_MS = 10_000;

const UNLIMITED = { prefix: '', readOnly: false };

function memoryShelf(): Shelves {
  const records = new Map<string, Buffer>();
  return {
    shelf: () => records,
    shelve: (_, name, content) => (content ? records.set(name, content) : records.delete(name)),
  };
}

/** A node, or with no `url` a client. Change its fields between `stop` and `start`. */
export class Party {
  readonly id: Hex;
  readonly identity: Identity;
  readonly host: Host & { skewMs: number };
  readonly logged: { event: string; fields: Record<string, unknown> }[] = [];
  url: string | undefined;
  seeds: string[];
  chain: Chain;
  process!: VirtualProcess;
  overlay!: Overlay;
  chord!: Chord;
  private readonly ring: VirtualRing;
  private store = memoryShelf();

  constructor(ring: VirtualRing, identity: Identity, url: string | undefined) {
    const note: LogLine = (event, fields) => void this.logged.push({ event, fields });
    this.ring = ring;
    this.id = identity.credential.id;
    this.identity = identity;
    this.url = url;
    this.seeds = ring.seeds;
    this.chain = ring.chain;
    this.host = ring.time.host({ log: { debug: note, info: note, warn: note, error: note } });
  }

  get scope(): Scope {
    return this.process.root;
  }

  get place(): string {
    return this.url ?? this.id;
  }

  start(): this {
    const { host, chain, id, url, store, seeds, identity } = this;
    this.process = this.ring.time.start();
    const overlay = startOverlay(this.scope, {
      host,
      chain,
      keys: fakeSignatures.keyPair(identity.seed),
      credential: identity.credential,
      transport: this.ring.network.transport(this.place, host),
      seeds,
      node: url === undefined ? undefined : { url, store },
    });
    this.overlay = overlay;
    if (url) this.scope.spawn('ring', (scope) => void (this.chord = new Chord(scope, { host, chain, overlay, id })));
    return this;
  }

  stop(): this {
    this.process.stop();
    return this;
  }

  loseDisk(): this {
    this.store = memoryShelf();
    return this;
  }

  /** Gives it a chain of its own, at the genesis. Otherwise all share one, and adopt each epoch at the same moment. */
  withOwnChain(): this {
    this.chain = new Chain(this.identity.genesis, this.host);
    return this;
  }

  events(name: string): Record<string, unknown>[] {
    return this.logged.filter(({ event }) => event === name).map(({ fields }) => fields);
  }
}

export class VirtualRing {
  readonly time: VirtualTime;
  readonly network: VirtualNetwork;
  readonly chain: Chain;
  readonly seeds: string[];
  /** The founders in ring order, then whoever was invited. */
  readonly nodes: Party[] = [];
  private readonly admin: Identity;
  private readonly byId = new Map<Hex, Party>();

  constructor({ nodes = 4, faults = 1, seed = 1 } = {}) {
    this.time = new VirtualTime(seed);
    this.network = new VirtualNetwork(this.time);
    const founded = foundRing(this.time.host(), { nodes, faults, history: 1 });
    this.admin = founded.admin;
    this.chain = new Chain(founded.admin.genesis, this.time.host());
    this.seeds = founded.nodes.slice(0, 3 * faults + 1).map((_, at) => `ws://node-${at}`);
    for (const identity of founded.nodes) this.add(identity);
  }

  /** Starts every node, and gives the ring time to form. */
  async start(settleMs = 5000): Promise<this> {
    for (const node of this.nodes) node.start();
    await this.time.run(settleMs);
    return this;
  }

  /** Neither started nor a member. */
  invite(): Party {
    return this.add(admit(this.time.host(), this.admin, { role: 'node', ...UNLIMITED }));
  }

  /** Not started. */
  client(identity = admit(this.time.host(), this.admin, { role: 'client', ...UNLIMITED })): Party {
    return new Party(this, identity, undefined);
  }

  /** The current members, in ring order. */
  members(): Party[] {
    return this.chain.current.members.map(({ id }) => this.byId.get(id)!);
  }

  /** The next epoch's entry, committed by the given seats of the roster. */
  certify(type: Change['type'], subject: Hex, seats = [...Array(this.chain.current.quorum).keys()]): ChainEntry {
    const { notary, rosterKey: key, current, digest: previous } = this.chain;
    const { epoch } = current;
    const change = { type, subject, store: ZERO };
    const slot = epoch + 1;
    const digest = slotDigest(notary, { key, slot }, previous, ZERO, hashOfChange(notary, change));
    const leaf = encodeStatement({ kind: 'commit', key, slot, epoch, round: 0, digest, lockedAt: null });
    const signers = seats.map((seat) => {
      const keys = fakeSignatures.keyPair(this.byId.get(current.seatsOf(key)[seat]!.id)!.identity.seed);
      return { seat, proof: Sheet.sign(notary, Domain.statement, keys, [leaf]).proofAt(0) };
    });
    return { change, batchHash: ZERO, certificate: { epoch, round: 0, signers: packSigners(signers) } };
  }

  change(type: Change['type'], subject: Hex): ChainEntry {
    const entry = this.certify(type, subject);
    this.chain.append(entry);
    return entry;
  }

  /** The error that `promise` rejects with, within `limitMs` of virtual time. */
  failure(promise: Promise<unknown>, limitMs?: number): Promise<RingfortError> {
    const failed = promise.then(
      () => Promise.reject(new Error('it succeeded, and should have failed')),
      (error) => error,
    );
    return this.time.settle(failed, limitMs);
  }

  /** Looks up random keys from random nodes among `alive`, and compares each answer with the first of them at the key. */
  async sampleLookups(count: number, alive = this.members()): Promise<{ wrong: number; hops: number[] }> {
    const { random } = this.time;
    const members = alive.map(({ id }) => this.chain.current.member(id)!);
    const lookups = Array.from({ length: count }, async () => {
      const key = random.bytes(32).toString('hex');
      // Starting from the node alone measures Chord, without the short cuts that its other links would give.
      const found = await random.pick(alive).overlay.finder.lookUp(key, () => true, []);
      return found?.owner.id === members[ownerIndex(members, key)]!.id ? found.hops : undefined;
    });
    const hops = (await this.time.settle(Promise.all(lookups))).filter((each) => each !== undefined);
    return { wrong: count - hops.length, hops };
  }

  private add(identity: Identity): Party {
    const node = new Party(this, identity, `ws://node-${this.nodes.length}`);
    this.nodes.push(node);
    this.byId.set(node.id, node);
    return node;
  }
}
