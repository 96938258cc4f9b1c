/** Finds out where a node is, since the roster does not say. */
import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import type { Host, Scope } from '../base/ports.ts';
import type { Address } from '../ring/address.ts';
import type { Chain } from '../ring/chain.ts';
import type { Roster } from '../ring/roster.ts';
import type { Member } from '../ring/seats.ts';
import type { AddressBook } from './address-book.ts';
import { lookUp, type Found, type Router } from './chord/lookup.ts';
import { STEP, type Step } from './chord/messages.ts';
import type { Link } from './link.ts';
import { ADDRESS } from './messages.ts';
import type { Peers } from './peers.ts';
import type { Pool } from './pool.ts';
import type { Seeds } from './seeds.ts';

const ASK_TIMEOUT_MS = 2000;
const NODES_ASKED = 8;

interface Parts {
  host: Host;
  chain: Chain;
  book: AddressBook;
  pool: Pool;
  seeds: Seeds;
  peers: Pick<Peers, 'call'>;
  /** Undefined for a client. */
  nodeId: Hex | undefined;
}

/** The members that a node outside the roster stays linked to, and that are therefore asked where it is. */
export function anchorsOf(roster: Roster, id: Hex): Hex[] {
  return roster.seatsOf(id).map((member) => member.id);
}

export class Finder implements Router {
  readonly scope: Scope;
  private readonly parts: Parts;

  constructor(scope: Scope, parts: Parts) {
    this.scope = scope;
    this.parts = parts;
  }

  roster(): Roster {
    return this.parts.chain.current;
  }

  vet(address: Address): Member | undefined {
    const member = this.roster().member(address.id);
    return member && this.parts.book.heard(address) ? member : undefined;
  }

  /** A member on the way gets one dial and no search of its own, or one dead node would set off many. */
  async ask(id: Hex, key: Hex): Promise<Step | undefined> {
    const { pool, book, peers, nodeId } = this.parts;
    const url = book.get(id)?.url;
    if (id !== nodeId && !pool.linkTo(id) && url !== undefined) await pool.dial(url);
    const to = id === nodeId ? id : pool.linkTo(id);
    return to === undefined ? undefined : peers.call(to, STEP, key, ASK_TIMEOUT_MS).catch(noAnswer);
  }

  /** The Chord owner of a key, starting from ourselves if we are a member, and from the members at the end of `via`. */
  lookUp(
    key: Hex,
    accept: (owner: Address) => boolean | Promise<boolean>,
    via = this.parts.pool.nodeLinks(),
  ): Promise<Found | undefined> {
    const { nodeId } = this.parts;
    const linked = via.map((link) => link.peer.id);
    return lookUp(this, key, nodeId === undefined ? linked : [...linked, nodeId], accept);
  }

  /** Settles once a link to the node is open, or all ways to find it have failed. */
  async search(id: Hex, failedUrl: string | undefined): Promise<void> {
    const { pool, book, seeds } = this.parts;
    const tried = new Set([failedUrl]);
    // Any signed address is worth a dial, whatever its counter: only the handshake can tell which is current.
    const tryAddress = async (address: Address): Promise<boolean> => {
      if (address.id === id && !pool.linkTo(id) && !tried.has(address.url) && book.heard(address)) {
        tried.add(address.url);
        await pool.dial(address.url);
      }
      return pool.linkTo(id) !== undefined;
    };
    const askAll = (nodes: (Hex | Link)[]): Promise<unknown> =>
      Promise.all(
        nodes.map(async (node) => {
          const address = await this.parts.peers.call(node, ADDRESS, id, ASK_TIMEOUT_MS).catch(noAnswer);
          if (address) await tryAddress(address);
        }),
      );

    if (!seeds.isLinked() && seeds.rounds === 0) await seeds.progressed.next(this.scope, ASK_TIMEOUT_MS);
    const member = this.roster().member(id);
    if (member && !pool.linkTo(id)) await this.lookUp(member.position, tryAddress);
    if (!pool.linkTo(id)) await askAll(this.someLinks());
    if (!pool.linkTo(id) && !member) await askAll(anchorsOf(this.roster(), id));
    if (!pool.linkTo(id)) seeds.widen();
  }

  /** The oldest are the seeds, which have met the most nodes. The rest differ from one search to the next. */
  private someLinks(): Link[] {
    const links = this.parts.pool.nodeLinks();
    const chosen = links.splice(0, NODES_ASKED / 2);
    while (chosen.length < NODES_ASKED && links.length > 0) {
      chosen.push(...links.splice(Math.floor(this.parts.host.random.fraction() * links.length), 1));
    }
    return chosen;
  }
}
