import type { Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_KNOWN_ADDRESSES } from '../base/limits.ts';
import type { KeyPair } from '../base/ports.ts';
import type { Notary } from '../crypto/notary.ts';
import { address as addressCodec, isSignedAddress, signAddress, type Address } from '../ring/address.ts';
import { decode, encode } from '../wire/codec.ts';

/** As much of a node's store as keeps addresses. */
export interface Shelves {
  shelf(shelf: 'addresses'): ReadonlyMap<string, Buffer>;
  shelve(shelf: 'addresses', name: string, content: Buffer | null): void;
}

interface Entry {
  readonly address: Address;
  /** The highest counter seen, which a handshake may have overridden. */
  readonly highest: number;
}

/** Where nodes were last known to be. A node keeps it on a shelf, so that a stopped ring finds itself again. */
export class AddressBook {
  private readonly notary: Notary;
  private readonly store: Shelves | undefined;
  /** The entry that changed longest ago comes first. */
  private readonly entries = new Map<Hex, Entry>();
  private ownId: Hex | undefined;

  constructor(notary: Notary, store: Shelves | undefined) {
    this.notary = notary;
    this.store = store;
    for (const [name, content] of store?.shelf('addresses') ?? []) {
      try {
        const address = decode(addressCodec, content);
        this.entries.set(address.id, { address, highest: address.counter });
      } catch (error) {
        if (!(error instanceof Malformed)) throw error;
        store?.shelve('addresses', name, null);
      }
    }
  }

  /** Signs our own address. The shelf makes its counter rise if the clock went back, and the clock if the disk is new. */
  announce(keys: KeyPair, url: string, now: number): Address {
    const counter = Math.max(Math.floor(now), (this.get(keys.id)?.counter ?? 0) + 1);
    const address = signAddress(this.notary, keys, url, counter);
    this.put(address);
    this.ownId = keys.id;
    return address;
  }

  get(id: Hex): Address | undefined {
    return this.entries.get(id)?.address;
  }

  /** The latest first. */
  urls(): string[] {
    return Array.from(this.entries.values(), ({ address }) => address.url).reverse();
  }

  /** Takes an address from a handshake. The node itself has just said it, so the counter does not matter. */
  met(address: Address): void {
    if (!this.holds(address)) this.put(address);
  }

  /** Takes an address from a third party, if it is later than ours. Returns whether its node signed it. */
  heard(address: Address): boolean {
    if (this.holds(address)) return true;
    if (!isSignedAddress(this.notary, address)) return false;
    if (address.counter > (this.entries.get(address.id)?.highest ?? -1)) this.put(address);
    return true;
  }

  private holds({ id, url, counter }: Address): boolean {
    const known = this.get(id);
    return known?.counter === counter && known.url === url;
  }

  private put(address: Address): void {
    const { id, counter } = address;
    if (id === this.ownId) return;
    const highest = Math.max(counter, this.entries.get(id)?.highest ?? 0);
    this.entries.delete(id);
    this.entries.set(id, { address, highest });
    this.store?.shelve('addresses', id, Buffer.from(encode(addressCodec, address)));
    for (const oldest of this.entries.keys()) {
      if (this.entries.size <= MAX_KNOWN_ADDRESSES) break;
      if (oldest === this.ownId) continue;
      this.entries.delete(oldest);
      this.store?.shelve('addresses', oldest, null);
    }
  }
}
