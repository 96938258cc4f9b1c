/** Asks many nodes for their own word, in the latest epoch that any of them can prove. */
import type { Hex } from '../../base/bytes.ts';
import { MAX_NODES_ASKED } from '../../base/limits.ts';
import { Semaphore } from '../../base/semaphore.ts';
import type { Follower } from '../../net/follower.ts';
import { EVERYTHING } from '../../ring/keys.ts';
import type { Roster } from '../../ring/roster.ts';
import type { Call } from '../../wire/message.ts';
import type { Deadline } from './deadline.ts';
import { Denials } from './denials.ts';
import type { Session } from './session.ts';

/** How long a node is waited for once another has answered. Until then the slow one may be this client. */
const GRACE_MS = 1000;
/** Where the others are slow too, a late node is more likely busy than frozen, and gets longer. */
const GRACE_PER_SLOWEST = 8;
const LEAST_GRACE_MS = 100;
const MOST_GRACE_MS = 3000;
/** How long a claim of a later epoch may take to bring the next one. */
const FOLLOW_MS = 500;

export class Survey {
  private readonly session: Session;
  private readonly follower: Follower;

  constructor(session: Session, follower: Follower) {
    this.session = session;
    this.follower = follower;
  }

  /** The answers of those that `whom` picks from the roster, which is still the current one when this returns. */
  async ask<A, R extends { epoch: number }>(
    whom: (roster: Roster) => Hex[],
    call: Call<A, R>,
    args: A,
    deadline: Deadline,
  ): Promise<{ roster: Roster; answers: Map<Hex, R> }> {
    // A silent node is to be shown as silent, and must not use up a short timeout.
    const latest = this.session.host.clock.elapsed() + deadline.timeoutMs / 2;
    for (;;) {
      const roster = this.session.chain.current;
      const answers = await this.askEach(whom(roster), call, args, latest);
      await Promise.all([...answers].map(([id, { epoch }]) => this.follow(id, epoch)));
      if (roster === this.session.chain.current) return { roster, answers };
    }
  }

  /** Adopts the epochs up to one that a node has named, for as long as they keep coming. */
  async follow(from: Hex, epoch: number): Promise<void> {
    const { chain, scope } = this.session;
    if (epoch <= chain.current.epoch) return;
    const pulled = this.follower.pull(from).then(() => true);
    for (let had = -1; had < chain.current.epoch && chain.current.epoch < epoch;) {
      had = chain.current.epoch;
      if (await Promise.race([pulled, chain.adopted.next(scope, FOLLOW_MS).then(() => false)])) return;
    }
  }

  private async askEach<A, R>(ids: Hex[], call: Call<A, R>, args: A, latest: number): Promise<Map<Hex, R>> {
    const { peers, scope, chain, host } = this.session;
    const answers = new Map<Hex, R>();
    const denials = new Denials(chain, EVERYTHING);
    const turns = new Semaphore(MAX_NODES_ASKED);
    let slowestMs = 0;
    let heard = (): void => {};
    const firstAnswer = new Promise<void>((resolve) => (heard = resolve));

    const askOne = async (id: Hex): Promise<void> => {
      const began = host.clock.elapsed();
      let isWanted = true;
      const asking = peers.call(id, call, args).then(
        (answer) => {
          if (isWanted) answers.set(id, answer);
          slowestMs = Math.max(slowestMs, host.clock.elapsed() - began);
          heard();
        },
        (error: unknown) => void denials.note(id, error),
      );
      const waitAtMost = (ms: number): Promise<void> =>
        new Promise((resolve, reject) => void asking.finally(scope.after(ms, resolve)).then(resolve, reject));
      await Promise.race([asking, firstAnswer]);
      const left = (): number => Math.max(0, latest - host.clock.elapsed());
      await waitAtMost(Math.min(GRACE_MS, Math.max(left(), LEAST_GRACE_MS)));
      await waitAtMost(Math.min(GRACE_PER_SLOWEST * slowestMs, MOST_GRACE_MS - GRACE_MS, left()));
      isWanted = false;
    };

    await Promise.all([...new Set(ids)].map((id) => turns.run(() => askOne(id))));
    return answers;
  }
}
