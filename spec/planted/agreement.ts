/** Bugs in how seats agree on one uid, and in how it is read. */
import { edit, type Bug } from './bug.ts';

export const AGREEMENT_BUGS: Bug[] = [
  {
    name: 'deciding on f+1 commits',
    edits: [edit('lib/agreement/rules.ts', 'agreed(state.commits, quorum)', 'agreed(state.commits, oneCorrect)')],
    spec: 'agreement.spec.ts',
    scene: 'does not take two commits, one of them a lie, for a decision',
    symptom: /^agreement: /,
  },
  {
    name: 'reading from f+1',
    edits: [
      edit('lib/client/quorum/poll.ts', 'const { quorum } = this.roster;', 'const quorum = this.roster.faults + 1;'),
    ],
    spec: 'agreement.spec.ts',
    scene: 'does not read an old value from a liar and a seat that lags',
    symptom: /^linearizability: /,
  },
  {
    name: 'answering a read under an open lock',
    edits: [edit('actors/consensus/reads.ts', 'open?.lock ? answerAfter(', 'false ? answerAfter(')],
    spec: 'agreement.spec.ts',
    scene: 'holds a read until the locked update is applied',
    symptom: /^linearizability: /,
  },
  {
    name: 'sending a vote before it is synced',
    edits: [edit('lib/agreement/outbox.ts', 'await this.node.store.synced();', 'void this.node.store.synced();')],
    spec: 'agreement.spec.ts',
    scene: 'sends no vote that a power cut could make it forget',
    symptom: /^one vote: /,
  },
  {
    name: 'ignoring locks in a new round',
    edits: [edit('lib/agreement/rules.ts', 'claims.every((claim) => compareRanks(claim, lock) <= 0)', 'true')],
    spec: 'agreement.spec.ts',
    scene: 'refuses a leader that proposes a new batch over a locked one',
    symptom: /^agreement: /,
  },
  {
    name: 'ignoring locks in a new epoch',
    edits: [edit('lib/agreement/rules.ts', 'const lock = pledge?.lock', 'const lock = resumed?.lock')],
    spec: 'agreement.spec.ts',
    scene: 'carries a lock into the next epoch',
    symptom: /^agreement: /,
  },
  {
    name: 'no duplicate check on arrival',
    edits: [edit('lib/replica/sessions.ts', 'if (last && last.sequence >= request.sequence)', 'if (false)')],
    spec: 'agreement.spec.ts',
    scene: 'does not apply a request again when its client replays it',
    symptom: /^at most once: /,
  },
  {
    name: 'no duplicate check on execution',
    edits: [edit('lib/replica/replica.ts', "if (recall(table, request) !== 'new') continue;", '')],
    spec: 'agreement.spec.ts',
    scene: 'does not apply a request again when a leader proposes it again',
    symptom: /^at most once: /,
  },
  {
    name: 'no signature check',
    edits: [edit('lib/crypto/notary.ts', '!this.host.signatures.verify(signer, digest, signature)', 'false')],
    spec: 'agreement.spec.ts',
    scene: 'takes no request that its client did not sign',
    symptom: /^authenticity: /,
  },
];
