import type { Hex } from '../bytes.ts';
import { checkLock, type Lock } from '../agreement/proofs.ts';
import { compareRanks } from '../agreement/statement.ts';
import { noAnswer } from '../errors.ts';
import type { NodeContext } from '../node.ts';
import { isBlobOf } from '../replica/blob.ts';
import { hashOfVersion, isProven, oldestKept, type Head, type Version } from '../replica/head.ts';
import { sizeOfVersion } from '../replica/past.ts';
import type { Replica } from '../replica/replica.ts';
import { Signal } from '../signal.ts';
import type { Call } from '../wire/message.ts';
import { fetchCall, pastCall, sizeOfItem, type Item, type Listed } from './calls.ts';

export const TRANSFER_TIMEOUT_MS = 3000;

/** A peer gets one timeout, and then only the time that it earns by delivering: this much for each thing or KiB. */
const MS_EARNED = 5;

/** How long one peer may go on with one fetch. */
interface Allowance {
  readonly from: Hex;
  until: number;
}

/** The taking side of every transfer. Nothing is stored before it is proven, so any peer will do as a source. */
export class Transfer {
  /** A head has come from a peer. */
  readonly installed = new Signal<[key: Hex]>();
  private readonly node: NodeContext;
  private readonly replica: Replica;

  constructor(node: NodeContext, replica: Replica) {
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

  /** Fetches keys from one peer until it has answered for all or fails to. Returns how many brought something new. */
  async fetch(from: Hex, keys: Hex[]): Promise<number> {
    const { store, host } = this.node;
    const allowance = { from, until: host.clock.elapsed() + TRANSFER_TIMEOUT_MS };
    let gained = 0;
    for (let rest = keys; rest.length > 0;) {
      const wanted = rest.map((key) => {
        const slot = store.slotOf(key);
        return { key, slot, version: slot === 0 ? 0 : (store.head(key)?.version ?? 0) };
      });
      const items = await this.ask(allowance, fetchCall, wanted, (item) => sizeOfItem(item, 0));
      const before = gained;
      for (const [at, item] of items.slice(0, rest.length).entries()) {
        if (await this.install(allowance, rest[at] as Hex, item)) gained++;
      }
      rest = gained === before ? [] : rest.slice(items.length);
    }
    return gained;
  }

  private async ask<A, T>(
    allowance: Allowance,
    call: Call<A, T[]>,
    args: A,
    sizeOf: (each: T) => number,
  ): Promise<T[]> {
    const { peers, host } = this.node;
    if (host.clock.elapsed() >= allowance.until) return [];
    const answer = (await peers.call(allowance.from, call, args, TRANSFER_TIMEOUT_MS).catch(noAnswer)) ?? [];
    for (const each of answer) allowance.until += MS_EARNED * (1 + sizeOf(each) / 1024);
    return answer;
  }

  private async install(allowance: Allowance, key: Hex, { head, blob, lock, past }: Item): Promise<boolean> {
    const { store, chain, holdings } = this.node;
    const isNew = (slot: number): boolean => holdings.holds(key) && slot > store.slotOf(key);
    let gained = false;
    if (blob && isNew(1) && isBlobOf(chain.notary, chain.current.genesis.authority, key, blob)) {
      store.putBlob(key, holdings.placeOf(key), blob);
      gained = true;
    }
    if (head && isNew(head.slot) && isProven(chain, key, head) && (await this.fillPast(allowance, key, head, past))) {
      if (isNew(head.slot)) this.replica.advance(key, head);
      this.installed.emit(key);
      gained = true;
    }
    return (lock !== null && this.installLock(key, lock)) || gained;
  }

  /** Stores the kept versions between ours and a proven head, each checked against the one after it. */
  private async fillPast(allowance: Allowance, key: Hex, head: Head, given: Version[]): Promise<boolean> {
    const { store, chain, holdings } = this.node;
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
        page = await this.ask(allowance, pastCall, span, sizeOfVersion);
        past = page[0];
      }
      if (!fits(past) || !holdings.holds(key)) return false;
      store.putPast(key, (later = past));
    }
    return true;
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
