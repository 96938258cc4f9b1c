/** Bugs in how state passes from one epoch to the next. */
import { edit, type Bug } from './bug.ts';

export const HANDOVER_BUGS: Bug[] = [
  {
    name: 'taking over from f+1',
    edits: [edit('lib/recovery/reading.ts', 'at(-this.tools.node.chain.current.quorum)', 'at(-2)')],
    spec: 'handover.spec.ts',
    scene: 'is complete when one source lags and a quick one hides keys',
    symptom: /^durability: /,
  },
  {
    name: 'skipping an epoch',
    // Of a page of epochs, only the last one reaches the holdings.
    edits: [
      edit(
        'lib/net/follower.ts',
        'for (const [at, entry] of',
        'this.chain.goal = after + entries.length;\nfor (const [at, entry] of',
      ),
      edit(
        'lib/seat/holdings.ts',
        'if (this.next > this.chain.current.epoch) return this.pieces;',
        `const { epoch } = this.chain.current;
         if (this.next > epoch || epoch < this.chain.goal) return this.pieces;
         this.next = epoch;`,
      ),
    ],
    spec: 'handover.spec.ts',
    scene: 'takes over anew a seat that was lost and won back',
    symptom: /^durability: /,
  },
  {
    name: 'releasing early',
    edits: [
      edit(
        'lib/recovery/release.ts',
        'answers.every((isReady) => isReady === true)',
        'answers.filter((isReady) => isReady === true).length >= current.quorum',
      ),
    ],
    spec: 'handover.spec.ts',
    scene: 'releases a range only once every one of its seats is ready',
    symptom: /^copies on the founders while the newcomer waits: /,
  },
  {
    name: 'taking over no locks',
    edits: [edit('actors/recovery/source.ts', 'lock && key !== chain.rosterKey', 'false && key !== chain.rosterKey')],
    spec: 'epochs.spec.ts',
    scene: 'a newcomer takes over the lock of an update that only a silent seat has applied',
    symptom: /^durability: /,
  },
  {
    name: 'listing an epoch that is not sealed',
    edits: [edit('actors/recovery/source.ts', 'if (chain.current.epoch < sealedBy)', 'if (false)')],
    spec: 'epochs.spec.ts',
    scene: 'a node with a new store takes nothing over from seats that still decide in the old epoch',
    symptom: /^serving while the old epoch decides: /,
  },
  {
    name: 'counting an unready seat as empty',
    edits: [
      edit(
        'lib/recovery/reading.ts',
        'return new Reading(tools, ...standIn, (last) => this.advance(seat.id, last)).run();',
        'this.advance(seat.id, standIn[0].range.last);\nreturn true;',
      ),
    ],
    spec: 'epochs.spec.ts',
    scene: 'a newcomer reads what an unready seat would have read, when one source lags and another hides keys',
    symptom: /^durability: /,
  },
  {
    name: 'reading across epochs',
    edits: [edit('lib/client/quorum/poll.ts', 'if (epoch !== this.roster.epoch)', 'if (false)')],
    spec: 'epochs.spec.ts',
    scene: 'a read does not add up answers from two epochs',
    symptom: /^linearizability: /,
  },
  {
    name: 'acknowledging a blob in a sealed epoch',
    // A listing also sees what is not yet synced, so this alone loses no blob.
    edits: [edit('actors/queries/blobs.ts', 'if (chain.current !== roster)', 'if (false)')],
    spec: 'epochs.spec.ts',
    scene: 'a seat acknowledges no blob in an epoch that it left while the copy was being synced',
    symptom: /^the seat's first answer: expected 'acknowledged in epoch 0'/,
  },
  {
    name: 'acting on an epoch before it is synced',
    edits: [edit('lib/net/follower.ts', 'await this.keep(epoch, entry);', 'void this.keep(epoch, entry);')],
    spec: 'epochs.spec.ts',
    scene: 'a power cut takes no seat back to an epoch that it has left',
    symptom: /^the epoch after the power cut: /,
  },
  {
    name: 'erasing a range that has come back',
    edits: [edit('lib/recovery/release.ts', 'ERASE_PAGE_ITEMS, isWanted)', 'ERASE_PAGE_ITEMS, () => true)')],
    spec: 'epochs.spec.ts',
    scene: 'an erasure that has waited for the disk spares a range whose seat has come back',
    symptom: /^keys at the seat: /,
  },
];
