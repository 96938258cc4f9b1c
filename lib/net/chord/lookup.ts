/** The iterative lookup. Whoever looks asks each member itself, so a misrouting member wastes one question. */
import type { Hex } from '../../base/bytes.ts';
import { MAX_LOOKUP_HOPS } from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import type { Address } from '../../ring/address.ts';
import type { Roster } from '../../ring/roster.ts';
import type { Member } from '../../ring/seats.ts';
import { isCloser, takeClosest } from './circle.ts';
import type { Step } from './messages.ts';

/** After this long the next member is asked too. A late answer still counts. */
const PATIENCE_MS = 250;

export interface Router {
  readonly scope: Scope;
  roster(): Roster;
  /** The member whose address this is, if it is a member's and that member signed it. */
  vet(address: Address): Member | undefined;
  /** Undefined if the member gives no answer. */
  ask(id: Hex, key: Hex): Promise<Step | undefined>;
}

export interface Found {
  owner: Member;
  /** How many members were asked. */
  hops: number;
}

/** Always asks the known member that is closest to the key, until one names an owner that `accept` takes. */
export function lookUp(
  router: Router,
  key: Hex,
  starts: readonly Hex[],
  accept: (owner: Address) => boolean | Promise<boolean>,
): Promise<Found | undefined> {
  const { scope } = router;
  const roster = router.roster();
  const candidates = starts.flatMap((id) => roster.member(id) ?? []);
  const seen = new Set(starts);
  // Once more members than may lie have named an owner, one more would name the same.
  let claimsLeft = roster.faults + 2;
  let hops = 0;
  let unanswered = 0;
  let done = false;

  async function consult(member: Member): Promise<Member | undefined> {
    const step = await router.ask(member.id, key);
    if (!step || done) return undefined;
    if (step.owner) {
      claimsLeft--;
      const owner = router.vet(step.owner);
      return owner && (await accept(step.owner)) ? owner : undefined;
    }
    for (const address of step.closer) {
      const next = seen.has(address.id) ? undefined : router.vet(address);
      if (!next || !isCloser(next, member, key)) continue;
      seen.add(next.id);
      candidates.push(next);
    }
    return undefined;
  }

  return new Promise((resolve) => {
    function advance(): void {
      const member = done || claimsLeft <= 0 || hops >= MAX_LOOKUP_HOPS ? undefined : takeClosest(candidates, key);
      if (!member) {
        if (unanswered === 0) resolve(undefined);
        return;
      }
      hops++;
      unanswered++;
      const cancel = scope.after(PATIENCE_MS, advance);
      scope.run(async () => {
        const owner = await consult(member);
        cancel();
        unanswered--;
        if (!owner) return advance();
        done = true;
        resolve({ owner, hops });
      });
    }
    advance();
  });
}
