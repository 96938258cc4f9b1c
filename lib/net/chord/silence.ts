import { short, type Hex } from '../../base/bytes.ts';
import type { Host } from '../../base/ports.ts';
import type { Member } from '../../ring/seats.ts';

/** Nodes that start together miss each other's first probes, which is not worth a warning. */
const REPORT_AFTER_MS = 1500;

/** Which of the members that follow us in the roster do not answer, and since when. */
export class Silence {
  readonly since = new Map<Hex, number>();
  private readonly host: Host;
  private readonly reported = new Set<Hex>();

  constructor(host: Host) {
    this.host = host;
  }

  /** The members to probe: those at the start of `following` that are silent, and the first that is not. */
  watch(following: readonly Member[]): Member[] {
    const end = following.findIndex(({ id }) => !this.since.has(id));
    const watched = following.slice(0, end < 0 ? undefined : end + 1);
    for (const id of this.since.keys()) {
      if (watched.some((member) => member.id === id)) continue;
      this.since.delete(id);
      this.reported.delete(id);
    }
    return watched;
  }

  missed(id: Hex): void {
    const now = this.host.clock.elapsed();
    const since = this.since.get(id) ?? now;
    this.since.set(id, since);
    if (now - since < REPORT_AFTER_MS || this.reported.has(id)) return;
    this.reported.add(id);
    this.host.log.warn('ring.neighbour_down', { neighbour: id }, `Neighbour ${short(id)} does not answer`);
  }

  answered(id: Hex): void {
    const silentMs = Math.round(this.host.clock.elapsed() - (this.since.get(id) ?? 0));
    this.since.delete(id);
    if (!this.reported.delete(id)) return;
    const text = `Neighbour ${short(id)} answers again after ${Math.round(silentMs / 1000)} s`;
    this.host.log.info('ring.neighbour_up', { neighbour: id, silentMs }, text);
  }
}
