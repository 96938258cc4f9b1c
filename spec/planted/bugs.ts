/** Bugs that the checks must be able to find, each as exact replacements in the source. */

export interface Edit {
  file: string;
  from: string;
  to: string;
}

export interface Bug {
  name: string;
  edits: Edit[];
  /** The title of the scene that catches it. */
  scene: string;
  /** What that scene must fail with. Any other failure would show only that the edit broke something. */
  symptom: RegExp;
}

export const SCENE_FILES = ['spec/sim/agreement.spec.ts', 'spec/sim/handover.spec.ts'];

const edit = (file: string, from: string, to: string): Edit => ({ file, from, to });

export const BUGS: Bug[] = [
  {
    name: 'deciding on f+1 commits',
    edits: [edit('lib/agreement/rules.ts', 'agreed(state.commits, quorum)', 'agreed(state.commits, oneCorrect)')],
    scene: 'does not take two commits, one of them a lie, for a decision',
    symptom: /^agreement: /,
  },
  {
    name: 'reading from f+1',
    edits: [edit('lib/client/poll.ts', 'const { quorum } = this.roster;', 'const quorum = this.roster.faults + 1;')],
    scene: 'does not read an old value from a liar and a seat that lags',
    symptom: /^linearizability: /,
  },
  {
    name: 'answering a read under an open lock',
    edits: [edit('lib/replica/reads.ts', 'open?.lock ? answerAfter(', 'false ? answerAfter(')],
    scene: 'holds a read until the locked update is applied',
    symptom: /^linearizability: /,
  },
  {
    name: 'sending a vote before it is synced',
    edits: [edit('lib/agreement/outbox.ts', 'await this.node.store.synced();', 'void this.node.store.synced();')],
    scene: 'sends no vote that a power cut could make it forget',
    symptom: /^one vote: /,
  },
  {
    name: 'ignoring locks in a new round',
    edits: [edit('lib/agreement/rules.ts', 'claims.every((claim) => compareRanks(claim, lock) <= 0)', 'true')],
    scene: 'refuses a leader that proposes a new batch over a locked one',
    symptom: /^agreement: /,
  },
  {
    name: 'ignoring locks in a new epoch',
    edits: [edit('lib/agreement/rules.ts', 'const lock = pledge?.lock', 'const lock = resumed?.lock')],
    scene: 'carries a lock into the next epoch',
    symptom: /^agreement: /,
  },
  {
    name: 'taking over from f+1',
    edits: [edit('lib/recovery/reading.ts', 'at(-this.tools.node.chain.current.quorum)', 'at(-2)')],
    scene: 'is complete when one source lags and a quick one hides keys',
    symptom: /^durability: /,
  },
  {
    name: 'skipping an epoch',
    // Of a page of epochs, only the last one reaches the holdings.
    edits: [
      edit(
        'lib/ring/follower.ts',
        'for (const [at, entry] of',
        'this.chain.goal = after + entries.length;\nfor (const [at, entry] of',
      ),
      edit(
        'lib/recovery/holdings.ts',
        'if (this.next > this.chain.current.epoch) return this.pieces;',
        `const { epoch } = this.chain.current;
         if (this.next > epoch || epoch < this.chain.goal) return this.pieces;
         this.next = epoch;`,
      ),
    ],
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
    scene: 'releases a range only once every one of its seats is ready',
    symptom: /^copies on the founders while the newcomer waits: /,
  },
  {
    name: 'no duplicate check on arrival',
    edits: [edit('lib/replica/sessions.ts', 'if (last && last.sequence >= request.sequence)', 'if (false)')],
    scene: 'does not apply a request again when its client replays it',
    symptom: /^at most once: /,
  },
  {
    name: 'no duplicate check on execution',
    edits: [edit('lib/replica/replica.ts', "if (recall(table, request) !== 'new') continue;", '')],
    scene: 'does not apply a request again when a leader proposes it again',
    symptom: /^at most once: /,
  },
  {
    name: 'no signature check',
    edits: [edit('lib/crypto/notary.ts', '!this.host.signatures.verify(signer, digest, signature)', 'false')],
    scene: 'takes no request that its client did not sign',
    symptom: /^authenticity: /,
  },
];

/** The files that a bug changes, with their new text. Throws if the source has moved on. */
export function plant({ name, edits }: Bug, read: (file: string) => string): Map<string, string> {
  const planted = new Map<string, string>();
  for (const { file, from, to } of edits) {
    const parts = (planted.get(file) ?? read(file)).split(from);
    if (parts.length !== 2) {
      const found = `${file} has ${JSON.stringify(from)} ${parts.length - 1} times, and not once`;
      throw new Error(`cannot plant "${name}": ${found}; bring spec/planted/bugs.ts up to date`);
    }
    planted.set(file, parts.join(to));
  }
  return planted;
}
