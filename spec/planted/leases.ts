/** Bugs that end a lease early or late, or mislead its holder. */
import { edit, type Bug } from './bug.ts';

export const LEASE_BUGS: Bug[] = [
  {
    name: 'waiting for the timer that was set first',
    edits: [
      edit(
        'lib/large/timers.ts',
        'GRACE_MS));\n    clockwork.nextAt = Math.min(clockwork.nextAt, timer.dueAt);',
        'GRACE_MS));\n    if (clockwork.nextAt === Infinity) clockwork.nextAt = timer.dueAt;',
      ),
    ],
    spec: 'database-leases.spec.ts',
    scene: 'ends within a second of its time, in the first round, though a longer one came first',
    symptom: /^the lease ends late: /,
  },
  {
    name: "voting for an expiry on one seat's word",
    edits: [edit('lib/large/timers.ts', '> this.node.chain.current.faults', '> 0')],
    spec: 'database-leases.spec.ts',
    scene: "does not end on one seat's word",
    symptom: /^the lease ends early: /,
  },
  {
    name: 'offering an expiry on f+1',
    edits: [edit('lib/large/timers.ts', '< chain.current.quorum', '<= chain.current.faults')],
    spec: 'database-leases.spec.ts',
    scene: 'does not end before some seat has heard 2f+1 call it due',
    symptom: /^the lease ends early: /,
  },
  {
    name: 'ignoring which slot set a timer',
    edits: [edit('lib/large/timers.ts', 'timer?.slot === slot ? timer : undefined', 'timer')],
    spec: 'database-leases.spec.ts',
    scene: 'does not end on what the seats said before its renewal',
    symptom: /^the lease ends early: /,
  },
  {
    name: 'calling a timer due across epochs',
    edits: [edit('lib/large/timers.ts', '{ heard: undefined, saidAt: -Infinity }', '{ saidAt: -Infinity }')],
    spec: 'database-leases.spec.ts',
    scene: 'does not end on the word of a former seat and of its successor',
    symptom: /^the lease ends early: /,
  },
  {
    name: 'timing by the wall clock',
    edits: [
      edit(
        'lib/large/timers.ts',
        'this.node = node;',
        'this.node = { ...node, host: { ...node.host, clock: { elapsed: () => node.host.clock.now() } } };',
      ),
    ],
    spec: 'database-leases.spec.ts',
    scene: 'ends on time when every wall clock is set forward by a day',
    symptom: /^the lease ends early: /,
  },
  {
    name: 'starting timers over at each restart',
    edits: [edit('lib/large/timers.ts', 'if (saved) this.backdate(', 'if (false) this.backdate(')],
    spec: 'database-leases.spec.ts',
    scene: 'ends though all its seats restart again and again',
    symptom: /^the lease ends late: /,
  },
  {
    name: 'no time to renew after a restart',
    edits: [edit('lib/large/timers.ts', 'this.startedAt + Math.min(timer.ms, GRACE_MS)', '0')],
    spec: 'database-leases.spec.ts',
    scene: 'can still be renewed after a restart that came just before its end',
    symptom: /^the renewal: expected 'LEASE_EXPIRED'/,
  },
  {
    name: 'taking the highest age',
    edits: [
      edit(
        'lib/large/timers.ts',
        'this.backdate(clockwork, claims, current.faults)',
        'this.backdate(clockwork, claims, 0)',
      ),
    ],
    spec: 'database-leases.spec.ts',
    scene: 'is counted by a newcomer as by the correct seats, whatever a liar says of its age',
    symptom: /^the newcomer is early: /,
  },
  {
    name: 'asking for no ages',
    edits: [edit('lib/large/timers.ts', 'if (clockwork.askAt <= now) run(', 'if (false) run(')],
    spec: 'database-leases.spec.ts',
    scene: 'is counted by a newcomer as by the correct seats, whatever a liar says of its age',
    symptom: /^the newcomer is late: /,
  },
  {
    name: 'taking the longest time left',
    edits: [edit('lib/client/database/leases.ts', 'counts[Math.floor(counts.length / 2)]', 'counts.at(-1)')],
    spec: 'database-leases.spec.ts',
    scene: 'has as much time left as correct seats say, whatever a liar says',
    symptom: /^the time left: expected 4000/,
  },
  {
    name: 'counting a renewal from its answer',
    edits: [
      edit('lib/client/database/leases.ts', 'askedAt + this.ttl', 'line.session.host.clock.elapsed() + this.ttl'),
    ],
    spec: 'database-leases.spec.ts',
    scene: 'is counted by its holder from when it first sent the renewal',
    symptom: /^its holder knows first: /,
  },
];
