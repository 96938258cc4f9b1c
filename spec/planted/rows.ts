/** Bugs that get round a service's code, or that let the time limit decide something. */
import { edit, type Bug } from './bug.ts';

const ENGINE = 'lib/rows/engine.ts';
const OVERRUNS = 'lib/replica/overruns.ts';
const REFUSED = 'never lets a request run that was refused, though it has become quick and the power was cut';

export const ROW_BUGS: Bug[] = [
  {
    name: 'letting any client read out rows',
    edits: [edit(ENGINE, 'requireAdmin(hosting, caller);', '')],
    spec: 'rows.spec.ts',
    scene: 'lets only the admin read it out or restore it',
    symptom: /expected 'answered' to equal 'DENIED'/,
  },
  {
    name: 'letting any client restore rows',
    edits: [edit(ENGINE, 'requireAdmin(hosting, signer);', '')],
    spec: 'rows.spec.ts',
    scene: 'lets only the admin read it out or restore it',
    symptom: /expected 'answered' to equal 'DENIED'/,
  },
  {
    name: 'showing any client the head of an entity with rows',
    edits: [edit('lib/seat/access.ts', "hasRows(service) && credential.role !== 'admin'", 'false')],
    spec: 'rows.spec.ts',
    scene: 'shows a client no head, history, watch, timer, step or page',
    symptom: /to not include 'answered'/,
  },
  {
    name: "giving one caller's answer to another",
    edits: [edit('lib/replica/outcomes.ts', "(hasRows(query.service) ? asker.peer.id : '')", "''")],
    spec: 'rows.spec.ts',
    scene: "gives one caller's large answer to no other who has its hash",
    symptom: /the answer: expected \d+ to equal undefined/,
  },
  {
    name: 'taking a proposed caller on trust',
    edits: [
      edit(
        'lib/agreement/admission.ts',
        'if (isExpiry(request)) return asTheSeats(request);',
        'return asTheSeats(request);',
      ),
    ],
    spec: 'rows.spec.ts',
    scene: "runs no call that a faulty seat makes in another's name",
    symptom: /forged|passes on a request with a bad signature/,
  },
  {
    name: 'keeping the rows of an update that throws',
    edits: [edit(ENGINE, 'this.desk.forest.attempt(() => change(standing, work))', 'change(standing, work)')],
    spec: 'rows.spec.ts',
    scene: 'changes no row in an update that throws, and all those of its neighbours in the slot',
    symptom: /half/,
  },
  {
    name: "letting a service's time go back",
    edits: [edit(ENGINE, 'Math.max(this.standing.now, time)', 'time')],
    spec: 'rows.spec.ts',
    scene: 'has a time that never goes back, and that a client can put ahead by only half a minute',
    symptom: /the times/,
  },
  {
    name: 'exporting rows from several moments',
    edits: [edit('lib/rows/call.ts', 'noteFormer(forest, standing, key, old);', '')],
    spec: 'rows.spec.ts',
    scene: 'is read out as it was at one moment, while it is written to',
    symptom: /old rows/,
  },
  {
    name: 'giving a decided batch no more time than any other',
    edits: [edit(OVERRUNS, '2 * (before?.ms ?? limit.ms)', 'limit.ms')],
    spec: 'time-limit.spec.ts',
    scene: 'does not apply to a batch that is locked',
    symptom: /to equal 100/,
  },
  {
    name: 'running a decided batch with no watchdog',
    edits: [edit('actors/consensus/uid-ledger.ts', 'this.overruns.finish(key, requests, run)', 'run(untimed)')],
    spec: 'time-limit.spec.ts',
    scene: 'of rows keeps a seat going whose own code never ends',
    symptom: /the runs with no watchdog/,
  },
  {
    name: 'voting for a request that was refused',
    edits: [edit(OVERRUNS, 'return this.stoppedOf(request)?.reason;', 'return undefined;')],
    spec: 'time-limit.spec.ts',
    scene: REFUSED,
    symptom: /the count: expected 102/,
  },
  {
    name: 'refusing a request before that is synced',
    edits: [edit(OVERRUNS, ' || this.unsynced.has(request.hash)', '')],
    spec: 'time-limit.spec.ts',
    scene: REFUSED,
    symptom: /the count: expected 102/,
  },
  {
    name: 'refusing a request with a vote for it still open',
    edits: [edit(OVERRUNS, 'store.openSlot(key) && store.slotOf(key) < stopped.slot', 'false')],
    spec: 'time-limit.spec.ts',
    scene: 'is not called final by a seat whose vote for that request could still count',
    symptom: /refused too soon/,
  },
  {
    name: 'a floor under refusals that holds in the future',
    edits: [edit(OVERRUNS, ' && floor <= this.node.peers.ringTime() + MAX_CLOCK_LEAD_MS', '')],
    spec: 'time-limit.spec.ts',
    scene: 'shuts no credential out by what it refused under fast clocks',
    symptom: /^the call under right clocks: expected 'OUTCOME_UNKNOWN'/,
  },
  {
    name: 'forgetting a refusal without a floor',
    edits: [edit(OVERRUNS, 'hasFloor && request.issuedAt <= floor', 'false')],
    spec: 'time-limit.spec.ts',
    scene: 'keeps a bounded record of what it refused, and votes for nothing that it has forgotten',
    symptom: /the count: expected 100/,
  },
  {
    name: 'sending refused calls again under a new number',
    edits: [edit('lib/client/quorum/lanes.ts', 'stamp: group[0]?.stamp,', '')],
    spec: 'time-limit.spec.ts',
    scene: 'has the calls of a refused request sent again under its own number, until one has run',
    symptom: /the requests/,
  },
  {
    name: 'failing a call whose stamp is not used up',
    edits: [edit('lib/client/quorum/lanes.ts', 'only.operation === NUDGE ||', 'true ||')],
    spec: 'time-limit.spec.ts',
    scene: 'of rows never runs a call that has failed, even on seats that know of no refusal',
    symptom: /the count: expected 100/,
  },
  {
    name: 'prolonging the leash with each call that runs into it',
    edits: [
      edit(
        'lib/services/time-limit.ts',
        '(isLeashed ? this.wasted : this.overran)',
        '(this.overran.take(party, ms), this.wasted)',
      ),
    ],
    spec: 'time-limit.spec.ts',
    scene: 'of value takes a caller off the leash, though its sound calls keep running into that',
    symptom: /to equal null/,
  },
  {
    name: 'no ration of wasted time',
    edits: [edit('lib/services/time-limit.ts', '(isLeashed ? this.wasted : this.overran).take(party, ms);', '')],
    spec: 'time-limit.spec.ts',
    scene: 'of value lets a caller who keeps at it waste only a small share of the time, and forgives',
    symptom: /the time wasted/,
  },
];
