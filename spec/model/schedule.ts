/** One slot among whole seats, a message at a time and with no reduction, on a schedule drawn from a seed. */
import type { Effect, Event, Rules, SeatState, Step } from '../../lib/agreement/rules.ts';
import { compareRanks, type Claim } from '../../lib/ring/statement.ts';
import { DIGESTS } from './moves.ts';

interface Message {
  to: number;
  epoch: number;
  events: Event[];
}

type Signed = Claim & { type: 'vote' | 'commit'; seat: number };

/** Correct seats come first; the last f lie. */
export class Schedule {
  readonly states: SeatState[] = [];
  /** Called after each step of a correct seat. */
  onStep: (step: Step) => void = () => {};
  readonly #rules: Rules;
  readonly #faults: number;
  readonly #correct: number[];
  readonly #liars: number[];
  readonly #signed: Signed[] = [];
  readonly #changes: { seat: number; epoch: number; round: number; lock: Claim | null }[] = [];
  #inFlight: Message[] = [];
  #random: number;

  constructor(rules: Rules, faults: number, seed: number) {
    this.#rules = rules;
    this.#faults = faults;
    this.#random = seed;
    this.#correct = Array.from({ length: 2 * faults + 1 }, (_, seat) => seat);
    this.#liars = Array.from({ length: faults }, (_, index) => this.#correct.length + index);
    const firstLeader = this.#below(3 * faults + 1);
    for (const seat of this.#correct) this.#apply(rules.start({ seat, firstLeader }, 0, null));
  }

  /** Delay, loss, duplication, lies, early timeouts, wrong hints, restarts and a change of epoch. */
  storm(moves: number): void {
    for (let move = 0; move < moves; move++) {
      const state = this.#pick(this.states);
      const dice = this.#below(1000);
      if (dice < 600) this.#deliverOne(dice);
      else if (dice < 800) this.#lie(state);
      else if (dice < 900) this.#offer(state.seat);
      else if (dice < 940) this.#feed(state.seat, { type: 'timeout' });
      else if (dice < 980) this.#feed(state.seat, { type: 'absent', seat: this.#below(state.votes.length) });
      else if (state.decided === null) this.#apply(this.#rules.start(state, dice < 996 ? state.epoch : 1, state));
    }
  }

  /**
   * Loses what is in flight, and from then on delivers everything. Timers fire only when nothing else can happen.
   * Returns how often they had to before a seat decided, which then has the certificate to give to the others.
   */
  calm(liars: 'silent' | 'lying', patience: number): number {
    this.#inFlight = [];
    const epoch = Math.max(...this.states.map((state) => state.epoch));
    if (this.#hasDecided()) return 0;
    for (const state of this.states) if (state.epoch < epoch) this.#apply(this.#rules.start(state, epoch, state));
    for (let timeouts = 0; timeouts < patience; timeouts++) {
      do {
        if (liars === 'lying' && this.#below(2) === 0) this.#lie(this.#pick(this.states));
        this.#deliverOne(Infinity);
        for (const seat of this.#correct) this.#offer(seat);
      } while (this.#inFlight.length > 0);
      if (this.#hasDecided()) return timeouts;
      for (const seat of this.#correct) this.#feed(seat, { type: 'timeout' });
    }
    return Infinity;
  }

  /** The batches that a correct seat has decided, or that the liars could complete a certificate for. */
  settled(): string[] {
    const certifiable = this.#signed.filter((word) => this.#signers('commit', word) > 2 * this.#faults);
    const decided = this.states.flatMap((state) => state.decided ?? []);
    return [...new Set([...decided, ...certifiable.map(({ digest }) => digest)])];
  }

  #hasDecided(): boolean {
    return this.states.some(({ decided }) => decided !== null);
  }

  #deliverOne(dice: number): void {
    const [message] = this.#inFlight.splice(this.#below(this.#inFlight.length), 1);
    if (!message || dice < 60) return;
    if (dice < 90) this.#inFlight.push(message);
    if (message.epoch === this.states[message.to]!.epoch) this.#feed(message.to, ...message.events);
  }

  #offer(seat: number): void {
    if (this.#rules.wantsOffer(this.states[seat]!)) this.#feed(seat, { type: 'offer', digest: this.#pick(DIGESTS) });
  }

  #lie(victim: SeatState): void {
    const { epoch } = victim;
    const seat = this.#pick(this.#liars);
    const round = Math.max(0, victim.round + this.#pick([-1, 0, 0, 0, 0, 1, 2]));
    const digest = this.#pick(DIGESTS);
    const lock = this.#pick([null, ...this.#signed.filter((word) => this.#isProven(word)).map(claimOf)]);
    const lies: Event[] = [
      { type: 'vote', seat, round, digest },
      { type: 'commit', seat, round, digest },
      { type: 'roundChange', seat, round, lock: this.#pick([null, lock, { epoch, round, digest }]) },
    ];
    if (lock) lies.push({ type: 'lock', lock });
    const named = this.#correct.flatMap(
      (from) => this.#changes.find((sent) => sent.seat === from && compareRanks(sent, { epoch, round }) === 0) ?? [],
    );
    if (this.#liars.includes(this.#rules.leaderOf(victim, round)) && named.length > this.#faults) {
      const lowest = named.map((sent) => sent.lock).sort(compareRanks);
      const claims = [...lowest.slice(0, this.#faults + 1), ...this.#liars.map(() => null)];
      lies.push({ type: 'proposal', round, digest, claims, lock });
    }
    this.#feed(victim.seat, this.#pick(lies));
  }

  #feed(seat: number, ...events: Event[]): void {
    for (const event of events) this.#apply(this.#rules.step(this.states[seat]!, event));
  }

  #apply(step: Step): void {
    this.states[step.state.seat] = step.state;
    this.onStep(step);
    for (const effect of step.effects) this.#carryOut(step.state, effect);
  }

  #carryOut(state: SeatState, effect: Effect): void {
    const { seat, epoch } = state;
    const broadcast = (...events: Event[]) =>
      this.#inFlight.push(...this.#correct.map((to) => ({ to, epoch, events })));
    switch (effect.type) {
      case 'vote':
      case 'commit':
        this.#signed.push({ ...effect, seat, epoch });
        return void broadcast({ ...effect, seat });
      case 'roundChange': {
        const { round, lock } = effect;
        this.#changes.push({ seat, epoch, round, lock });
        const proof: Event[] = lock ? [{ type: 'lock', lock }] : [];
        return void broadcast(...proof, { type: 'roundChange', seat, round, lock });
      }
      case 'propose': {
        const claims = effect.seats.map((backer) => state.roundChanges[backer]!.lock);
        return void broadcast({
          type: 'proposal',
          round: effect.round,
          digest: effect.digest,
          claims,
          lock: state.lock,
        });
      }
      case 'fetch':
        if (!this.states.some(({ inHand }) => inHand.includes(effect.digest))) return;
        return void this.#inFlight.push({ to: seat, epoch, events: [{ type: 'batch', digest: effect.digest }] });
    }
  }

  #isProven(claim: Claim): boolean {
    return this.#signers('vote', claim) > 2 * this.#faults || this.#signers('commit', claim) > this.#faults;
  }

  #signers(type: Signed['type'], claim: Claim): number {
    const same = (word: Signed) =>
      word.type === type && word.digest === claim.digest && compareRanks(word, claim) === 0;
    return new Set(this.#signed.filter(same).map(({ seat }) => seat)).size + this.#faults;
  }

  #pick<T>(items: T[]): T {
    return items[this.#below(items.length)]!;
  }

  #below(bound: number): number {
    this.#random = (Math.imul(this.#random, 1664525) + 1013904223) >>> 0;
    return Math.floor((this.#random / 2 ** 32) * bound);
  }
}

function claimOf({ epoch, round, digest }: Claim): Claim {
  return { epoch, round, digest };
}
