/** Bugs in how a database is read and watched. */
import { edit, type Bug } from './bug.ts';

export const READ_BUGS: Bug[] = [
  {
    name: "taking one seat's answer at a slot",
    edits: [edit('lib/client/quorum/slot-poll.ts', 'alike.length > faults', 'alike.length > 0')],
    spec: 'database-reads.spec.ts',
    scene: 'takes no answer that only one seat gives',
    symptom: /^the colour: expected 'green'/,
  },
  {
    name: 'reading at a slot that f+1 have named',
    edits: [edit('lib/client/quorum/slot-poll.ts', '[quorum - 1]', '[faults]')],
    spec: 'database-reads.spec.ts',
    scene: 'takes no old answer from a liar and a seat that lags',
    symptom: /^the colour: expected 'green'/,
  },
  {
    name: 'naming a slot under an open lock',
    edits: [
      edit(
        'actors/consensus/reads.ts',
        'if (slot === null) return afterLock(key, query, give);',
        'if (slot === null) return give();',
      ),
    ],
    spec: 'database-reads.spec.ts',
    scene: 'waits for the lock that was open when it came',
    symptom: /^the colour: expected 'green'/,
  },
  {
    name: 'reading a database across epochs',
    edits: [edit('lib/client/quorum/slot-poll.ts', 'answer.epoch !== this.roster.epoch', 'false')],
    spec: 'database-reads.spec.ts',
    scene: 'counts the seats of one epoch',
    symptom: /^the colour: expected 'green'/,
  },
  {
    name: 'keeping no recent roots',
    edits: [edit('lib/large/entity.ts', 'head.slot - this.scale.recentSlots', 'head.slot')],
    spec: 'database-reads.spec.ts',
    scene: 'ends in two round trips under constant writes',
    symptom: /^the answer after two round trips: /,
  },
  {
    name: 'waiting for a slot that never comes',
    edits: [
      edit('lib/client/quorum/slot-poll.ts', 'hasFallen = least < this.least', 'hasFallen = this.least === Infinity'),
    ],
    spec: 'database-reads.spec.ts',
    scene: 'ends in two round trips when the nearest seat names a slot that never comes',
    symptom: /^the answer after two round trips: /,
  },
  {
    name: 'no agreement for a read that is stuck',
    edits: [edit('lib/client/quorum/slot-poll.ts', 'this.alsoAgree()', '{}')],
    spec: 'database-reads.spec.ts',
    scene: 'goes through agreement when its second question is not answered',
    symptom: /^the colour: expected 'UNAVAILABLE'/,
  },
  {
    name: "no hash check on a database's large answer",
    edits: [edit('lib/client/quorum/reader.ts', 'hashOfOutcome(chain.notary, outcome) !== hash', 'false')],
    spec: 'database-reads.spec.ts',
    scene: 'checks a large answer against the hash that the others gave',
    symptom: /^what is not green: expected 'brown'/,
  },
  {
    name: 'scanning each page at the present',
    edits: [edit('lib/client/database/line.ts', 'read.revision || revision', 'read.revision')],
    spec: 'database-reads.spec.ts',
    scene: 'scans all pages at the revision of the first',
    symptom: /^the last row: expected 'red'/,
  },
  {
    name: 'keeping values in the index',
    edits: [
      edit('lib/database/records.ts', '.hex(valueHash).end()', '.hex(valueHash).raw(value).end()'),
      edit('lib/database/records.ts', "indexed.toString('hex', 41)", "indexed.toString('hex', 41, 73)"),
    ],
    spec: 'database-reads.spec.ts',
    scene: "shows no other row's value and no session's result, and lets no value be guessed",
    symptom: /^the secret is shown: /,
  },
  {
    name: 'one salt for several rows',
    edits: [edit('lib/database/editor.ts', 'Domain.salt, this.secret, key', 'Domain.salt, this.secret')],
    spec: 'database-reads.spec.ts',
    scene: "shows no other row's value and no session's result, and lets no value be guessed",
    symptom: /^a guess is confirmed: /,
  },
  {
    name: "giving events on one seat's word",
    edits: [edit('lib/client/database/stream.ts', '.at(-1 - faults)', '.at(-1)')],
    spec: 'database-watches.spec.ts',
    scene: 'gives no event that one seat has made up',
    symptom: /^the first that the watch gives: expected 'colour made up'/,
  },
  {
    name: 'passing over an event that one seat hides',
    edits: [edit('lib/client/database/stream.ts', '.at(-1 - faults)', '.at(own.events.length > 0 ? -1 - faults : -1)')],
    spec: 'database-watches.spec.ts',
    scene: 'misses no event that one seat hides',
    symptom: /^the first that the watch gives: expected 'colour red'/,
  },
  {
    name: 'taking COMPACTED from one seat',
    edits: [edit('lib/client/database/stream.ts', '.sort((a, b) => b - a)[faults]', '.sort((a, b) => b - a)[0]')],
    spec: 'database-watches.spec.ts',
    scene: "does not end on one seat's word that its events are compacted",
    symptom: /^the first that the watch gives: expected 'COMPACTED'/,
  },
  {
    name: 'watching across epochs',
    edits: [edit('lib/client/database/stream.ts', 'this.told.clear();', '')],
    spec: 'database-watches.spec.ts',
    scene: 'does not add up the word of a former seat and of its successor',
    symptom: /^the first that the watch gives: expected 'colour made up'/,
  },
  {
    name: 'no progress for a quiet range',
    edits: [edit('lib/large/watchers.ts', '!last && !(ask.atOnce && through > ask.after)', '!last')],
    spec: 'database-watches.spec.ts',
    scene: 'keeps ahead of compaction while its range is quiet',
    symptom: /^the first that the watch gives: expected 'COMPACTED'/,
  },
  {
    name: 'letting a watch pass over a drop',
    edits: [
      edit('lib/database/restore.ts', 'freshStanding(revision + 1, revision + 1)', 'freshStanding(revision + 1, 0)'),
    ],
    spec: 'database-watches.spec.ts',
    scene: 'ends with COMPACTED when the database is dropped',
    symptom: /^the first that the watch gives: expected 'colour red'/,
  },
  {
    name: 'giving a part of a revision',
    edits: [
      edit(
        'lib/client/database/stream.ts',
        '(this.waiting[0]?.revision ?? Infinity) <= wholeAt(this.after)',
        'this.waiting.length > 0',
      ),
    ],
    spec: 'database-watches.spec.ts',
    scene: 'gives a revision whole that travels in parts',
    symptom: /^events: /,
  },
];
