import { expect } from 'chai';
import { generateRules, type Effect, type Event, type Pledge } from '../../../lib/agreement/rules.ts';
import type { Claim } from '../../../lib/ring/statement.ts';

const lockOn = (digest: string, round: number, epoch = 0): Claim => ({ epoch, round, digest });
const range = (from: number, count: number) => Array.from({ length: count }, (_, index) => from + index);

const offer = (digest: string): Event => ({ type: 'offer', digest });
const batch = (digest: string): Event => ({ type: 'batch', digest });
const proven = (lock: Claim): Event => ({ type: 'lock', lock });
const absent = (seat: number): Event => ({ type: 'absent', seat });
const timeout: Event = { type: 'timeout' };
const votes = (seats: number[], digest: string, round = 0) =>
  seats.map((seat): Event => ({ type: 'vote', seat, round, digest }));
const commits = (seats: number[], digest: string, round = 0) =>
  seats.map((seat): Event => ({ type: 'commit', seat, round, digest }));
const roundChanges = (seats: number[], round: number, lock: Claim | null = null) =>
  seats.map((seat): Event => ({ type: 'roundChange', seat, round, lock }));

/** `A@1` is batch A in round 1. */
function say(effect: Effect): string {
  switch (effect.type) {
    case 'fetch':
      return `fetch ${effect.digest}`;
    case 'lock':
      return `lock ${effect.lock.digest}@${effect.lock.round} by ${effect.provenBy}s`;
    case 'roundChange': {
      const lock = effect.lock ? ` naming ${effect.lock.digest}@${effect.lock.round}` : '';
      return `round ${effect.round}${lock}${effect.again ? ' again' : ''}`;
    }
    default:
      return `${effect.type} ${effect.digest}@${effect.round}`;
  }
}

for (const f of [1, 2, 3]) {
  const rules = generateRules(f);
  const r = 3 * f + 1;
  const quorum = 2 * f + 1;
  const others = (count: number) => range(1, count);
  const last = r - 1;

  const proposal = (digest: string, round: number, named: Claim | null = null, lock = named): Event => {
    const claims = [named, ...others(2 * f).map(() => null)];
    return { type: 'proposal', round, digest, claims, lock };
  };

  /** Seat 0. Seat n leads round n, unless this one is to lead round 1. It hears its own statements only if told. */
  function startSeat({ leads = false, epoch = 0, pledge = null as Pledge | null } = {}) {
    const started = rules.start({ seat: 0, firstLeader: leads ? last : 0 }, epoch, pledge);
    const seat = {
      state: started.state,
      effects: started.effects,
      opening: started.effects.map(say),
      hears(...events: (Event | Event[])[]): string[] {
        seat.effects = events.flat().flatMap((event) => {
          const step = rules.step(seat.state, event);
          seat.state = step.state;
          return step.effects;
        });
        return seat.effects.map(say);
      },
    };
    return seat;
  }

  function seatAfter(...events: (Event | Event[])[]) {
    const seat = startSeat();
    seat.hears(...events);
    return seat;
  }

  describe(`the agreement rules for f = ${f}`, () => {
    describe('round 0', () => {
      it('votes for the first offer and no other', () => {
        const seat = startSeat();
        expect(rules.wantsOffer(seat.state)).to.equal(true);
        expect(seat.hears(offer('A'))).to.eql(['vote A@0']);
        expect(rules.wantsOffer(seat.state)).to.equal(false);
        expect(seat.hears(offer('B'))).to.eql([]);
      });

      it('locks and commits on 2f+1 votes, once', () => {
        const seat = seatAfter(offer('A'));
        expect(seat.hears(votes(range(0, 2 * f), 'A'))).to.eql([]);
        expect(seat.hears(votes([2 * f], 'A'))).to.eql(['lock A@0 by votes', 'commit A@0']);
        expect(seat.hears(votes([last], 'A'), commits(others(f + 1), 'A'))).to.eql([]);
      });

      it('joins in on f+1 commits, though it voted for another batch', () => {
        const seat = seatAfter(offer('B'), batch('A'));
        expect(seat.hears(commits(others(f), 'A'))).to.eql([]);
        expect(seat.hears(commits([last], 'A'))).to.eql(['lock A@0 by commits', 'commit A@0']);
      });

      it('fetches a batch before it locks it', () => {
        const seat = startSeat();
        expect(seat.hears(votes(others(quorum), 'A'))).to.eql(['fetch A']);
        expect(seat.hears(batch('A'))).to.eql(['lock A@0 by votes', 'commit A@0', 'vote A@0']);
      });

      it('counts a seat once, by its first word in a round', () => {
        const seat = seatAfter(offer('A'), votes([last], 'B'));
        expect(seat.hears(votes(range(0, 2 * f), 'A'), votes([1, 1, last], 'A'))).to.eql([]);
      });

      it('takes no proposal', () => {
        expect(startSeat().hears(proposal('A', 0))).to.eql([]);
      });
    });

    describe('deciding', () => {
      it('decides on 2f+1 commits and no fewer, and then does nothing more', () => {
        const seat = seatAfter(offer('A'), commits(others(2 * f), 'A'));
        expect(seat.state.decided).to.equal(null);
        expect(seat.hears(commits([0], 'A'))).to.eql(['decide A@0']);
        expect(seat.hears(timeout, commits([last], 'A'), proposal('B', 1))).to.eql([]);
      });

      it('does not add up commits of different rounds', () => {
        const seat = seatAfter(offer('A'), commits(others(f), 'A', 0), commits(range(f + 1, f + 1), 'A', 1));
        expect(seat.state.decided).to.equal(null);
      });

      it('decides on the commits of a round it has left, once it has the batch', () => {
        const seat = seatAfter(timeout);
        expect(seat.hears(commits(others(quorum), 'A'))).to.include('fetch A');
        expect(seat.hears(batch('A'))).to.eql(['decide A@0']);
      });
    });

    describe('leaving a round', () => {
      it('leaves round 0 on a timeout, naming its lock', () => {
        expect(startSeat().hears(timeout)).to.eql(['round 1']);
        expect(seatAfter(proven(lockOn('A', 0))).hears(timeout)).to.eql(['round 1 naming A@0']);
      });

      it('does not wait once no batch can get 2f+1 votes', () => {
        const seat = seatAfter(offer('A'));
        expect(seat.hears(votes(range(0, 2 * f), 'A'), votes(range(2 * f, f), 'B'))).to.eql([]);
        expect(seat.hears(votes([last], 'C'))).to.eql(['round 1']);
      });

      it('does not wait for an absent seat to settle a split, unless it is heard from again', () => {
        const split = [...votes(range(0, 2 * f), 'A'), ...votes(range(2 * f, f), 'B')];
        expect(seatAfter(offer('A'), absent(last)).hears(split)).to.eql(['round 1']);
        expect(seatAfter(offer('A'), absent(last), commits([last], 'B')).hears(split)).to.eql([]);
      });

      it('stays in a round that is not split, however many seem absent', () => {
        expect(seatAfter(offer('A'), votes([0], 'A')).hears(others(3 * f).map(absent))).to.eql([]);
      });

      it('cannot be moved by f liars', () => {
        const liars = others(f);
        const lies = [votes(liars, 'B'), commits(liars, 'B', 7), roundChanges(liars, 9)];
        expect(seatAfter(offer('A'), votes([0], 'A')).hears(...lies)).to.eql([]);
      });

      it('follows to the highest round that f+1 seats have reached', () => {
        expect(seatAfter(roundChanges(others(f), 9)).hears(roundChanges([last], 3))).to.eql(['round 3']);
      });

      it('stays in a later round, and says so again, until 2f+1 have reached it', () => {
        const seat = seatAfter(timeout, roundChanges(range(0, 2 * f), 1));
        expect(seat.hears(timeout, timeout)).to.eql(['round 1 again', 'round 1 again']);
        expect(seat.hears(roundChanges([last], 2), timeout)).to.eql(['round 2']);
      });

      it('takes a proposal or a lock as proof that 2f+1 have reached its round', () => {
        expect(seatAfter(proposal('A', 2)).hears(timeout)).to.eql(['round 3']);
        expect(seatAfter(proven(lockOn('A', 2))).hears(timeout)).to.eql(['round 3 naming A@2']);
      });

      it('skips an absent leader once 2f+1 have reached its round', () => {
        const seat = seatAfter(absent(1), timeout);
        expect(seat.hears(roundChanges([0, ...range(2, 2 * f - 1)], 1))).to.eql([]);
        expect(seat.hears(roundChanges([last], 1))).to.eql(['round 2']);
      });

      it('cannot be raced through rounds for ever by a liar and wrong hints', () => {
        const seat = startSeat();
        for (const round of range(1, 3 * r)) {
          if (seat.state.round > 0 && seat.state.round < round) break;
          seat.hears(range(2 * f, f).map(absent), proposal('A', round));
          seat.hears(votes(range(0, 2 * f), 'A', round), votes([last], 'B', round));
        }
        expect(seat.state.round).to.equal(r + 1);
        expect(seat.hears(timeout)).to.eql([`round ${r + 2}`]);
      });

      it('keeps a lock of a round it has left, but does not commit it', () => {
        const seat = seatAfter(offer('A'), timeout);
        expect(seat.hears(votes(others(quorum), 'A'))).to.eql(['lock A@0 by votes']);
        expect(seat.hears(timeout)).to.eql(['round 1 naming A@0 again']);
      });

      it('never trades its lock for a lower one, or for one of an epoch to come', () => {
        const seat = seatAfter(proven(lockOn('B', 2)), proven(lockOn('A', 1)), proven(lockOn('C', 0, 1)));
        expect(seat.state.lock).to.eql(lockOn('B', 2));
      });
    });

    describe('leading', () => {
      it('goes to every seat in turn', () => {
        const leaders = range(1, r).map((round) => rules.leaderOf({ seat: 0, firstLeader: 2 }, round));
        expect(leaders).to.have.members(range(0, r));
      });

      it('proposes what is queued, once, when 2f+1 round changes name no lock', () => {
        const leader = startSeat({ leads: true });
        expect(leader.hears(roundChanges(others(2 * f), 1), offer('A'))).to.eql(['round 1']);
        expect(leader.hears(roundChanges([0], 1), offer('A'), offer('B'))).to.eql(['propose A@1']);
        expect(leader.effects[0]).to.deep.include({ seats: range(0, quorum) });
      });

      it('is not for the other seats', () => {
        expect(seatAfter(roundChanges(others(quorum), 1)).hears(offer('A'))).to.eql([]);
      });

      it('proposes a lock that is named, once it is proven', () => {
        const leader = startSeat({ leads: true });
        leader.hears(roundChanges(range(0, 2 * f), 1), timeout, roundChanges([last], 1, lockOn('A', 0)));
        expect(leader.hears(offer('B'))).to.eql([]);
        expect(leader.hears(proven(lockOn('A', 0)))).to.eql(['propose A@1']);
      });

      it('leaves out a seat whose lock is never proven', () => {
        const leader = startSeat({ leads: true });
        leader.hears(timeout, roundChanges([1], 1, lockOn('B', 0)), roundChanges([0, ...range(2, 2 * f)], 1));
        expect(leader.hears(offer('A'))).to.eql(['propose A@1']);
        expect(leader.effects[0]).to.deep.include({ seats: [0, ...range(2, 2 * f)] });
      });
    });

    describe('a proposal', () => {
      it('gets the one vote of its round', () => {
        expect(startSeat().hears(proposal('A', 2), proposal('B', 2))).to.eql(['vote A@2']);
      });

      it('gets no vote in a round that the seat has left', () => {
        expect(seatAfter(roundChanges(others(f + 1), 2)).hears(proposal('A', 1))).to.eql([]);
      });

      it('needs 2f+1 round changes', () => {
        const claims = others(2 * f).map(() => null);
        expect(startSeat().hears({ type: 'proposal', round: 1, digest: 'A', claims, lock: null })).to.eql([]);
      });

      it('must be for the highest lock that they name', () => {
        const seat = startSeat();
        expect(seat.hears(proposal('B', 2, lockOn('A', 1), null))).to.eql([]);
        expect(seat.hears(proposal('B', 2, lockOn('A', 1), lockOn('B', 0)))).to.eql([]);
        expect(seat.hears(proposal('B', 2, lockOn('A', 1)))).to.eql([]);
        expect(seat.hears(proposal('A', 2, lockOn('A', 1)))).to.eql(['vote A@2']);
      });

      it('outweighs a lock of the seat’s own, which cannot have been decided', () => {
        expect(seatAfter(proven(lockOn('A', 0))).hears(proposal('B', 1))).to.eql(['vote B@1']);
      });
    });

    describe('going on from a pledge', () => {
      it('says again what it had said, and votes for nothing else', () => {
        const seat = startSeat({ pledge: { epoch: 0, round: 2, voted: 'A', lock: lockOn('A', 2) } });
        expect(seat.opening).to.eql(['round 2 naming A@2 again', 'vote A@2', 'commit A@2']);
        expect(seat.hears(proposal('B', 2), proposal('B', 1))).to.eql([]);
      });

      it('begins a new epoch at round 0, with a vote for its lock and no commit', () => {
        const seat = startSeat({ epoch: 1, pledge: { epoch: 0, round: 5, voted: 'B', lock: lockOn('A', 0) } });
        expect(seat.opening).to.eql(['vote A@0']);
        expect(seat.hears(offer('B'), timeout)).to.eql(['round 1 naming A@0']);
      });

      it('is free in a new epoch if it had only voted', () => {
        const seat = startSeat({ epoch: 1, pledge: { epoch: 0, round: 0, voted: 'A', lock: null } });
        expect(seat.hears(offer('B'))).to.eql(['vote B@0']);
      });

      it('ranks a lock of the new epoch above any of the old', () => {
        const seat = startSeat({ epoch: 1, pledge: { epoch: 0, round: 5, voted: null, lock: lockOn('A', 5) } });
        expect(seat.hears(batch('B'), votes(others(quorum), 'B'))).to.eql(['lock B@0 by votes', 'commit B@0']);
      });

      it('goes to the round of a lock that it took over in this epoch', () => {
        const seat = startSeat({ pledge: { epoch: 0, round: 0, voted: 'B', lock: lockOn('A', 3) } });
        expect(seat.opening).to.eql(['round 3 naming A@3 again', 'commit A@3']);
      });
    });
  });
}
