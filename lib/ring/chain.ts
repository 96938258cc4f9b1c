import { ZERO, type Hex } from '../base/bytes.ts';
import type { Host } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { Notary } from '../crypto/notary.ts';
import { hex, record, type Codec } from '../wire/codec.ts';
import { ringIdOf, type Genesis } from './genesis.ts';
import { naturalKey, type Uid } from './keys.ts';
import { isCertified, quorum, slotDigest, type Epochs, type Quorum } from './proofs.ts';
import { Roster, change, type Change } from './roster.ts';

/** The roster is a hosted service too. Its slot n is epoch n. */
export const ROSTER_UID: Uid = { service: '$roster', name: 'roster' };

/** One epoch: its change, certified by the roster's seats in the epoch before. */
export interface ChainEntry {
  change: Change;
  batchHash: Hex;
  certificate: Quorum;
}

export const chainEntry: Codec<ChainEntry> = record<ChainEntry>({ change, batchHash: hex, certificate: quorum });

export function hashOfChange(hasher: Hasher, { type, subject, store }: Change): Hex {
  return hasher.hash(Domain.change, Buffer.from(type), subject, store);
}

/** Every epoch from the genesis to the latest that we have adopted. */
export class Chain implements Epochs {
  readonly notary: Notary;
  readonly rosterKey: Hex;
  /** Entry n makes epoch n+1. */
  readonly entries: ChainEntry[] = [];
  /** Fires once for each epoch, in order. */
  readonly adopted = new Signal<[roster: Roster, change: Change]>();
  current: Roster;
  /** The digest of the latest epoch's slot. */
  digest: Hex = ZERO;
  private readonly rosters: Roster[];

  constructor(genesis: Genesis, host: Pick<Host, 'signatures' | 'meter'>) {
    this.notary = new Notary(ringIdOf(genesis), host);
    this.rosterKey = naturalKey(this.notary, ROSTER_UID);
    this.current = Roster.founding(genesis);
    this.rosters = [this.current];
  }

  at(epoch: number): Roster | undefined {
    return this.rosters[epoch];
  }

  /** Whether `entry` is proven to be the very next epoch. */
  isNext(entry: ChainEntry): boolean {
    const subject = { key: this.rosterKey, slot: this.current.epoch + 1 };
    return (
      entry.certificate.epoch === this.current.epoch &&
      this.current.objectionTo(entry.change) === undefined &&
      isCertified(this, subject, this.digestAfter(entry), entry.certificate)
    );
  }

  /** Adopts an entry that `isNext` accepted. */
  append(entry: ChainEntry): void {
    this.digest = this.digestAfter(entry);
    this.entries.push(entry);
    this.current = this.current.after(entry.change);
    this.rosters.push(this.current);
    this.rosters.at(-3)?.shrink();
    this.adopted.emit(this.current, entry.change);
  }

  /** Whether a node is a member, or ever was. */
  hasKnown(id: Hex): boolean {
    const { genesis } = this.current;
    return (
      genesis.founders.includes(id) ||
      this.entries.some(({ change }) => change.type === 'join' && change.subject === id)
    );
  }

  private digestAfter({ change, batchHash }: ChainEntry): Hex {
    const subject = { key: this.rosterKey, slot: this.current.epoch + 1 };
    return slotDigest(this.notary, subject, this.digest, batchHash, hashOfChange(this.notary, change));
  }
}
