/** Bugs in the hints of a busy uid, and in putting off the check of a request's signature. */
import { edit, type Bug } from './bug.ts';

const HINTS = 'lib/agreement/hints.ts';
const QUEUE = 'lib/agreement/queue.ts';

export const BUSY_BUGS: Bug[] = [
  {
    name: 'following no hint',
    edits: [edit(HINTS, 'followed ?? queue.nextBatch()', 'queue.nextBatch()')],
    spec: 'hints.spec.ts',
    scene: 'seldom splits its vote on links of 5 to 45 ms, as a key',
    symptom: /^slots that split: /,
  },
  {
    name: 'waiting for a hint on a quiet uid',
    edits: [edit(HINTS, 'now < uid.busyUntil ? uid : undefined', 'uid')],
    spec: 'hints.spec.ts',
    scene: 'costs one client nothing, also after a crowd has gone and whatever a liar hints',
    symptom: /^lone puts: /,
  },
  {
    name: 'no deadline for a hint',
    edits: [edit(HINTS, ' && mayCome && !this.hasWaited', ' && mayCome')],
    spec: 'hints.spec.ts',
    scene: 'costs little and holds up no client: unknown',
    symptom: /^the longest put, in lone ones: /,
  },
  {
    name: 'never passing over a seat whose hints fail',
    edits: [edit(HINTS, 'uid.of(id).passedOverUntil < slot', 'true')],
    spec: 'hints.spec.ts',
    scene: 'costs little and holds up no client: different',
    symptom: /^slots that split: /,
  },
  {
    name: 'following a hint that leaves a client out',
    edits: [edit(HINTS, 'cameIn <= lastOverdue', 'false')],
    spec: 'hints.spec.ts',
    scene: 'cannot leave a client out for long, even if every other seat does the same',
    symptom: /^slots that the put waited: /,
  },
  {
    name: 'awaiting a hint from release 1',
    edits: [edit(HINTS, '(peers.levelOf(id) > 1 && !this.pace.isAbsent(id))', '!this.pace.isAbsent(id)')],
    spec: 'hints.spec.ts',
    scene: 'leaves the others without hints when too few could follow them',
    symptom: /to deeply equal \[\]/,
  },
  {
    name: 'sending release 1 a large request',
    edits: [edit('lib/protocol/request.ts', 'return level > 1 ||', 'return true ||')],
    spec: 'hints.spec.ts',
    scene: 'is sent no request that it cannot decode, in a lock, a proposal, a batch or by itself',
    symptom: /to deeply equal \[\]/,
  },
  {
    name: 'sharing an unchecked request',
    edits: [edit('lib/agreement/sharing.ts', 'queue.checkedBatch()', 'queue.nextBatch()')],
    spec: 'unchecked.spec.ts',
    scene: 'is not shared: its seat drops it, closes the link and refuses nothing',
    symptom: /^authenticity: /,
  },
  {
    name: 'proposing an unchecked request',
    edits: [edit('lib/agreement/slot.ts', 'queue.checkedBatch()', 'queue.nextBatch()')],
    spec: 'unchecked.spec.ts',
    scene: "is not proposed, and the leader goes on with other clients' requests",
    symptom: /^authenticity: /,
  },
  {
    name: 'keeping an unchecked copy beside a checked one',
    edits: [edit(QUEUE, 'known?.vouched.unchecked && !vouched.unchecked', 'false')],
    spec: 'unchecked.spec.ts',
    scene: 'gives way to a good copy from another seat, which is then passed on',
    symptom: /^copies passed on: /,
  },
  {
    name: "taking an unchecked request in another's name",
    edits: [edit('actors/consensus/consensus.ts', 'request.signer !== id', 'false')],
    spec: 'unchecked.spec.ts',
    scene: 'is not voted for in the name of another client',
    symptom: /^the value: /,
  },
];
