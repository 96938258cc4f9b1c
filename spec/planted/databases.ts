/** Bugs in what a database's slots do. */
import { edit, type Bug } from './bug.ts';

export const DATABASE_BUGS: Bug[] = [
  {
    name: 'taking an entity for large by its value',
    edits: [edit('lib/recovery/transfer.ts', 'head && isLargeService(head.service)', 'head?.value?.[0] === 1')],
    spec: 'database-slots.spec.ts',
    scene: "is not made large by a value that looks like a database's root",
    symptom: /^progress: .* taking over/,
  },
  {
    name: 'letting $restore reach a database',
    edits: [
      edit(
        'actors/consensus/uid-ledger.ts',
        '? this.large : this.replica',
        '&& requests[0].operations[0].method !== RESTORE_UPDATE ? this.large : this.replica',
      ),
      edit('lib/replica/hosted.ts', "!service.startsWith('$') && ", ''),
      edit('lib/replica/hosted.ts', 'unpack(operation.args);', ''),
    ],
    spec: 'database-slots.spec.ts',
    scene: 'is not reached by $restore',
    symptom: /^crash: .* do not reach its head/,
  },
  {
    name: 'restoring in place',
    edits: [edit('lib/database/restore.ts', 'work, secret, STAGING)', 'work, secret)')],
    spec: 'database-slots.spec.ts',
    scene: 'shows nothing of a restore until it shows all of it',
    symptom: /^keys during the restore: /,
  },
  {
    name: 'sweeping young sessions',
    edits: [edit('lib/large/sessions.ts', 'issuedAtIn(row) <= floor', 'issuedAtIn(row) <= floor + 119_000')],
    spec: 'database-slots.spec.ts',
    scene: 'gives a repeated request its first result, after hundreds of other sessions, a restart and a drop',
    symptom: /^the first result, after other sessions: /,
  },
  {
    name: 'dropping the sessions too',
    edits: [
      edit(
        'lib/database/restore.ts',
        'if (standing.exists) replace(',
        'desk.forest.clear(0);\nif (standing.exists) replace(',
      ),
    ],
    spec: 'database-slots.spec.ts',
    scene: 'gives a repeated request its first result, after hundreds of other sessions, a restart and a drop',
    symptom: /^the first result, after a drop: /,
  },
  {
    name: 'keeping a part of a transaction that is too large',
    edits: [
      edit(
        'lib/tree/forest.ts',
        'return this.draft.attempt(work);\n    } catch (error) {',
        'return work();\n    } catch (error) {\nthrow error;',
      ),
    ],
    spec: 'database-slots.spec.ts',
    scene: 'is not changed by a transaction that turns out too large',
    symptom: /^after the refusal: /,
  },
  {
    name: "no bound on a slot's work",
    edits: [edit('lib/database/work.ts', 'this.visitedRows >= SLOT_VISITED_ROWS', 'false')],
    spec: 'database-slots.spec.ts',
    scene: 'leaves to later slots what one has no room for',
    symptom: /^transactions in one slot: /,
  },
  {
    name: 'losing what a slot had no room for',
    edits: [edit('lib/client/quorum/lanes.ts', 'group.slice(results?.length ?? 0)', '[]')],
    spec: 'database-slots.spec.ts',
    scene: 'leaves to later slots what one has no room for',
    symptom: /^the calls: .*OUTCOME_UNKNOWN/,
  },
  {
    name: "no bound on a lease's keys",
    edits: [edit('lib/database/editor.ts', 'keys > MAX_CHANGED_ROWS || bytes > MAX_CHANGED_KEY_BYTES', 'false')],
    spec: 'database-slots.spec.ts',
    scene: 'attaches no more keys to a lease than its end can delete',
    symptom: /^one more key: expected 'done'/,
  },
  {
    name: 'no objection to a member of release 1',
    edits: [edit('lib/large/beginning.ts', 'peers.isOld(id)', 'false')],
    spec: 'first-writes.spec.ts',
    scene: 'unless the admin makes it',
    symptom: /^the refusal: expected 'none'/,
  },
  {
    name: 'calling that objection final',
    edits: [
      edit(
        'actors/consensus/large-ledger.ts',
        "request.kind === 'read' ? 'SERVICE_ERROR' : 'UNAVAILABLE'",
        "'SERVICE_ERROR'",
      ),
    ],
    spec: 'first-writes.spec.ts',
    scene: 'is not called refused once it has left, and runs after the upgrade',
    symptom: /^the put that has left: expected 'SERVICE_ERROR'/,
  },
  {
    name: 'not letting the admin overrule the objection',
    edits: [edit('actors/consensus/large-ledger.ts', "credential.role === 'admin' || store.slotOf", 'store.slotOf')],
    spec: 'first-writes.spec.ts',
    scene: 'unless the admin makes it',
    symptom: /^the admin's put: expected 'OUTCOME_UNKNOWN'/,
  },
  {
    name: 'keeping one revision too few',
    edits: [edit('lib/database/compaction.ts', 'surplus = revision - keep', 'surplus = revision - keep + 1')],
    spec: 'database-slots.spec.ts',
    scene: 'is kept for as many revisions as it should be, and no more',
    symptom: /^the oldest that is kept: /,
  },
  {
    name: 'compacting young history',
    edits: [edit('lib/database/compaction.ts', 'standing.ageing.length < AGE_PARTS', 'false')],
    spec: 'database-slots.spec.ts',
    scene: 'is kept for as long as it should be, and then goes with no further write',
    symptom: /^young history: /,
  },
  {
    name: 'compacting only while writes come',
    edits: [edit('lib/database/compaction.ts', 'arm(SWEEP_TIMER, SWEEP_PAUSE_MS);', ';')],
    spec: 'database-slots.spec.ts',
    scene: 'is cleared to the end while the database is idle',
    symptom: /^bytes after a second: /,
  },
  {
    name: 'refusing a write for the sake of history',
    edits: [
      edit(
        'lib/database/engine.ts',
        'if (liveBytes <= Math.max(quota, before))',
        'if (arguments[0].logBytes <= quota)',
      ),
    ],
    spec: 'database-slots.spec.ts',
    scene: 'gives way before the quota refuses a write',
    symptom: /^an overwrite: expected 'NO_SPACE'/,
  },
  {
    name: 'letting history outgrow the quota',
    edits: [edit('lib/database/compaction.ts', 'logBytes > Math.max(quota, liveBytes)', 'false')],
    spec: 'database-slots.spec.ts',
    scene: 'gives way before the quota refuses a write',
    symptom: /^bytes with history: /,
  },
  {
    name: "refusing a full database's deletes",
    edits: [edit('lib/database/engine.ts', 'Math.max(quota, before)', 'quota')],
    spec: 'database-slots.spec.ts',
    scene: 'refuses to grow, and still reads, deletes and renews',
    symptom: /^a delete: expected 'NO_SPACE'/,
  },
  {
    name: 'sending release 1 a request of too many operations',
    edits: [
      edit('lib/client/quorum/submitter.ts', 'peers.reach(id) && peers.levelOf(id) > 1', 'peers.levelOf(id) !== 1'),
    ],
    spec: 'database-requests.spec.ts',
    scene: 'is not sent a longer one that was made while its client could not see it',
    symptom: /^expected \[ 'requests' \]/,
  },
  {
    name: 'passing on to release 1 a request of too many operations',
    edits: [edit('lib/protocol/request.ts', '.operations.length <= MAX_REQUEST_OPERATIONS', '')],
    spec: 'database-requests.spec.ts',
    scene: 'is not sent a longer one that was made while its client could not see it',
    symptom: /^expected \[ '(batch|proposal|lock)'/,
  },
];
