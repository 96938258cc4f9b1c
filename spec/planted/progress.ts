/** Bugs that let a mishap or one faulty party stall a ring, or swell a node. */
import { edit, type Bug } from './bug.ts';

export const PROGRESS_BUGS: Bug[] = [
  {
    name: 'no ration of round changes',
    edits: [
      edit(
        'lib/agreement/slot.ts',
        'if (!this.queue.takeRetry(this.isLocked)) return;',
        'if (!this.isLocked && this.queue.isEmpty) return;',
      ),
    ],
    spec: 'rations.spec.ts',
    scene: 'causes only so many round changes by writing many keys to a single seat',
    symptom: /^round changes in a second: /,
  },
  {
    name: 'keeping a whole sheet for one request',
    edits: [edit('actors/consensus/consensus.ts', 'sheet.dropLeaves();', '')],
    spec: 'rations.spec.ts',
    scene: 'keeps no large sheet in memory with a small request that waits',
    symptom: /^large requests in memory: /,
  },
  {
    name: 'answering a replayed read for nobody',
    edits: [
      edit(
        'actors/consensus/uid-ledger.ts',
        'if (!asker || asker.congested) return { code: null, content: EMPTY };',
        'asker ??= { peer: { id: request.signer } };',
      ),
    ],
    spec: 'rations.spec.ts',
    scene: 'makes no other seat run a query by replaying a read',
    symptom: /^queries that were run for nobody: /,
  },
  {
    name: 'no ration of resent batches',
    edits: [edit('lib/agreement/pace.ts', 'this.resent.take(payer, bytes)', 'true')],
    spec: 'rations.spec.ts',
    scene: 'is sent a batch only so often, however often it asks',
    symptom: /^copies of the batch: /,
  },
  {
    name: 'taking a page of empty claims',
    edits: [edit('lib/recovery/listing.ts', ' && (slot > 0 || lock !== null)', '')],
    spec: 'rations.spec.ts',
    scene: 'does not lead a newcomer on with pages that claim nothing',
    symptom: /^empty pages that were followed up: /,
  },
  {
    name: 'dropping statements on a congested link',
    edits: [edit('lib/net/calls.ts', ' || parcel.message.length <= SMALL_NOTICE_BYTES', '')],
    spec: 'rations.spec.ts',
    scene: 'still carry the statements of an update',
    symptom: /^the put: /,
  },
  {
    name: 'waiting out a source that drips',
    edits: [
      edit(
        'lib/recovery/fetcher.ts',
        'else if (!(await this.outwait(first, from))) overtaken.add(first);',
        'else await first.ended.next(this.scope, 60_000);',
      ),
    ],
    spec: 'slow-peers.spec.ts',
    scene: 'goes at the pace of the others when a source gives one key every 2500 ms',
    symptom: /^virtual milliseconds: /,
  },
  {
    name: 'keeping an old request alive for ever',
    edits: [edit('lib/agreement/queue.ts', 'if (!this.isTooOld(known.vouched.request)) known', 'known')],
    spec: 'mishaps.spec.ts',
    scene: 'a put that is too old to be taken does not hold up the next one',
    symptom: /to have property 'version' of 1, but got 2/,
  },
  {
    name: 'no nudge',
    edits: [edit('actors/consensus/consensus.ts', 'nudgeIdleSlots(scope, node, (key) => this.desks.has(key));', '')],
    spec: 'mishaps.spec.ts',
    scene: 'a vote that one seat alone remembers across a restart is brought to an end',
    symptom: /^open slot: /,
  },
  {
    name: 'stamping below the floor',
    edits: [edit('lib/client/quorum/stamps.ts', 'this.floorOf(key) + 1)', '0)')],
    spec: 'mishaps.spec.ts',
    scene: 'a new client writes and deletes that key at once, when 4 of 4 were',
    symptom: /type: 'unknown'/,
  },
  {
    name: 'no waived lead',
    edits: [edit('lib/agreement/admission.ts', ' && request.issuedAt > ledger.latestTimeFor(key, request)', '')],
    spec: 'mishaps.spec.ts',
    scene: 'a new client writes and deletes that key at once, when 4 of 4 were',
    symptom: /type: 'unknown'/,
  },
];
