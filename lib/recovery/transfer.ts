import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { Signal } from '../base/signal.ts';
import type { Entities } from '../large/entities.ts';
import { isBlobOf } from '../protocol/blob.ts';
import { hashOfVersion, isProven, oldestKept, sizeOfVersion, type Head, type Version } from '../protocol/head.ts';
import { crownOf } from '../protocol/large.ts';
import { fetchCall, pastCall, sizeOfItem, type Item, type Listed } from '../protocol/recovery.ts';
import type { Replica } from '../replica/replica.ts';
import { checkLock, type Lock } from '../ring/proofs.ts';
import { compareRanks } from '../ring/statement.ts';
import type { NodeParts } from '../seat/context.ts';
import { isLargeService } from '../services/table.ts';
import type { Copier } from './copier.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers' | 'holdings'>;

/** Asks for a head without any of the versions before it. */
const LAST_VERSION = 2 ** 48 - 1;

/** One fetch from one peer, and what it has brought. */
export interface Haul {
  readonly from: Hex;
  items: number;
  /** Of what passed its check. */
  bytes: number;
  /** Where a bulky entity is noted, if it is to be left for later. */
  readonly deferred?: Set<Hex>;
}

/** The taking side of every transfer. Nothing is stored before it is proven, so any peer will do as a source. */
export class Transfer {
  /** A head has come from a peer. */
  readonly installed = new Signal<[key: Hex]>();
  private readonly node: Parts;
  private readonly replica: Replica;
  private readonly entities: Entities;
  private readonly copier: Copier;

  constructor(node: Parts, replica: Replica, entities: Entities, copier: Copier) {
    this.entities = entities;
    this.copier = copier;
    this.node = node;
    this.replica = replica;
  }

  /** Whether this node has all that a peer listed for a key. */
  covers({ key, slot, lock }: Listed): boolean {
    const { store } = this.node;
    const own = store.slotOf(key);
    if (own !== slot || !lock) return own >= slot;
    return compareRanks(store.openSlot(key)?.lock?.quorum ?? null, lock) >= 0;
  }

  /** Gets a later state of one uid. A large entity that is here already needs only the steps that follow. */
  async pull(haul: Haul, key: Hex): Promise<void> {
    const { store } = this.node;
    if (!store.stocks().has(key)) return this.fetch(haul, [key]);
    if (await this.copier.reach(key, store.slotOf(key) + 1, haul)) haul.items++;
  }

  /** Asks once, and stores what is proven of the answer. That may be for the first few keys only. */
  async fetch(haul: Haul, keys: Hex[]): Promise<void> {
    const { store, peers } = this.node;
    const wanted = keys.map((key) => {
      const slot = store.slotOf(key);
      return { key, slot, version: slot === 0 ? 0 : (store.head(key)?.version ?? 0) };
    });
    const items = (await peers.call(haul.from, fetchCall, wanted).catch(noAnswer)) ?? [];
    for (const [at, item] of items.slice(0, keys.length).entries()) {
      if (!(await this.install(haul, keys[at] as Hex, item))) continue;
      haul.items++;
      haul.bytes += sizeOfItem({ ...item, past: [] }, 0);
    }
  }

  private async install(haul: Haul, key: Hex, { head, blob, lock, past }: Item): Promise<boolean> {
    const { store, chain, holdings } = this.node;
    const isNew = (slot: number): boolean => holdings.holds(key) && slot > store.slotOf(key);
    let gained = false;
    if (blob && isNew(1) && isBlobOf(chain.notary, chain.current.genesis.authority, key, blob)) {
      store.putBlob(key, holdings.placeOf(key), blob);
      gained = true;
    }
    if (head && isLargeService(head.service)) {
      // Its head is stored only with its trees. Otherwise a liar could have every lock erased and keep the rest to itself.
      if (!isNew(head.slot) || !this.entities.isProven(key, head)) return lock !== null && this.installLock(key, lock);
      if (haul.deferred && crownOf(head).bytes > this.entities.scale.bulkyBytes) return haul.deferred.add(key).size > 0;
      gained = await this.copier.reach(key, head.slot, haul);
    } else if (head && isNew(head.slot) && isProven(chain, key, head) && (await this.fillPast(haul, key, head, past))) {
      if (isNew(head.slot)) this.replica.advance(key, head);
      this.installed.emit(key);
      gained = true;
    }
    return (lock !== null && this.installLock(key, lock)) || gained;
  }

  /** Stores the kept versions between ours and a proven head, each checked against the one after it. */
  private async fillPast(haul: Haul, key: Hex, head: Head, given: Version[]): Promise<boolean> {
    const { store, chain, holdings, peers } = this.node;
    const oldest = Math.max(
      (store.head(key)?.version ?? 0) + 1,
      oldestKept(head.version, chain.current.genesis.history),
    );
    let page = given;
    let pageStart = head.version - 1;
    for (let later: Version = head; later.version > oldest;) {
      const version = later.version - 1;
      const { parent } = later;
      const fits = (past: Version | undefined): past is Version =>
        !!past && hashOfVersion(chain.notary, past) === parent;
      // What an interrupted transfer has stored is not fetched again.
      let past = page[pageStart - version] ?? store.past(key, version);
      if (!fits(past)) {
        const span = { key, newest: (pageStart = version), oldest };
        page = (await peers.call(haul.from, pastCall, span).catch(noAnswer)) ?? [];
        past = page[0];
      }
      if (!holdings.holds(key)) return false;
      if (!fits(past)) return this.isOutlived(haul.from, key, head, version);
      store.putPast(key, (later = past));
      haul.bytes += sizeOfVersion(past);
    }
    return true;
  }

  /**
   * On a busy key, the history moves on between two calls. A later certified head shows that nobody keeps that version
   * any more, and so the head in hand is taken without it: asking anew would never end.
   */
  private async isOutlived(from: Hex, key: Hex, { slot }: Head, version: number): Promise<boolean> {
    const { chain, peers } = this.node;
    const answer = await peers.call(from, fetchCall, [{ key, slot, version: LAST_VERSION }]).catch(noAnswer);
    const later = answer?.[0]?.head;
    return !!later && oldestKept(later.version, chain.current.genesis.history) > version && isProven(chain, key, later);
  }

  /** Only for a seat that is not ready: a ready one's open slot belongs to the uid's actor. */
  private installLock(key: Hex, lock: Lock): boolean {
    const { store, chain, holdings } = this.node;
    if (holdings.isServing(key) || !holdings.holds(key) || key === chain.rosterKey) return false;
    const slot = store.slotOf(key) + 1;
    const open = store.openSlot(key) ?? { slot, epoch: 0, round: 0, voted: null, lock: null };
    if (compareRanks(lock.quorum, open.lock?.quorum ?? null) <= 0 || !checkLock(chain, { key, slot }, lock))
      return false;
    store.putOpenSlot(key, { ...open, lock });
    return true;
  }
}
