import type { Hex } from '../base/bytes.ts';
import { compareRanks, type Claim } from '../ring/statement.ts';
import { beginFields } from '../wire/fields.ts';
import type { Heard } from './heard.ts';

/** The statements behind the rules' lists: each seat's latest of each kind, in one slot and epoch. */
export class Hearing {
  readonly vote: (Heard | undefined)[] = [];
  readonly commit: (Heard | undefined)[] = [];
  readonly roundChange: (Heard | undefined)[] = [];

  has(seat: number): boolean {
    return (this.vote[seat] ?? this.commit[seat] ?? this.roundChange[seat]) !== undefined;
  }

  /** Whether a seat has shown that it has this lock or a higher one; without a lock, that it has any batch. */
  isLevelWith(seat: number, lock: Claim | null): boolean {
    const { vote, commit, roundChange } = this;
    if (!lock) return (vote[seat] ?? commit[seat]) !== undefined;
    return [commit[seat]?.statement, roundChange[seat]?.statement.lockedAt].some(
      (rank) => compareRanks(rank ?? null, lock) >= 0,
    );
  }

  /** The first `size` seats that made this statement, packed as a quorum's signers. */
  signersOf(kind: 'vote' | 'commit', round: number, digest: Hex, size: number): Buffer {
    const out = beginFields();
    const said = this[kind];
    for (let seat = 0, left = size; seat < said.length && left > 0; seat++) {
      const heard = said[seat];
      if (heard?.statement.round !== round || heard.statement.digest !== digest) continue;
      heard.writeProof(out.byte(seat));
      left--;
    }
    return out.end();
  }
}
