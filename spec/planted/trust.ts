/** Bugs that tell someone too much, or believe someone too readily. */
import { edit, type Bug } from './bug.ts';

export const TRUST_BUGS: Bug[] = [
  {
    name: 'letting any node read',
    edits: [edit('lib/seat/access.ts', 'if (chain.current.seatOf(key, peer.id) < 0)', 'if (false)')],
    spec: 'secrecy.spec.ts',
    scene: 'is given nothing, during its own handover or a later one',
    symptom: /to not include 'answered'/,
  },
  {
    name: 'letting a former seat read',
    edits: [
      edit(
        'lib/seat/access.ts',
        'if (chain.current.seatOf(key, peer.id) < 0)',
        'if ([chain.current, chain.at(0)].every((roster) => roster.seatOf(key, peer.id) < 0))',
      ),
    ],
    spec: 'secrecy.spec.ts',
    scene: 'is given nothing, during its own handover or a later one',
    symptom: /to not include 'answered'/,
  },
  {
    name: 'denying only after a look at the state',
    edits: [
      edit(
        'actors/consensus/consensus.ts',
        "if (denied !== undefined) return reply(link, request, refusal('DENIED', denied));",
        '',
      ),
    ],
    spec: 'secrecy.spec.ts',
    scene: 'of a client gets one refusal for a name that it does not cover, whatever is stored',
    symptom: /to equal 'DENIED'/,
  },
  {
    name: 'no hash check on a large value',
    edits: [edit('lib/client/quorum/reader.ts', 'hashOfOutcome(chain.notary, outcome) !== hash', 'false')],
    spec: 'hearsay.spec.ts',
    scene: 'for the large value that a quorum gave in brief',
    symptom: /^linearizability: /,
  },
  {
    name: 'issuing a request again without proof that it is void',
    edits: [edit('lib/client/quorum/submitter.ts', "isHelped && (isVoid || submission.kind === 'read')", 'isHelped')],
    spec: 'mishaps.spec.ts',
    scene: "a put that ran just before is not made anew, when its client's links stay",
    symptom: /^at most once: /,
  },
  {
    name: 'calling a request void on a link that is younger',
    edits: [edit('lib/client/quorum/stamps.ts', ' && (this.openedAfter.get(link) ?? 0) < sequence', '')],
    spec: 'mishaps.spec.ts',
    scene: "a put that ran just before is not made anew, when its client's links break",
    symptom: /^at most once: /,
  },
  {
    name: "calling a request void by today's floor",
    edits: [edit('actors/queries/floors.ts', 'Math.min(table.floor, lowest)', 'table.floor')],
    spec: 'mishaps.spec.ts',
    scene: "a put that ran just before is not made anew, when its client's links stay",
    symptom: /^at most once: /,
  },
  {
    name: "calling a request void on one seat's word",
    edits: [
      edit('lib/client/quorum/stamps.ts', 'quorum) resolve(witnesses > faults)', 'quorum) resolve(witnesses > 0)'),
    ],
    spec: 'hearsay.spec.ts',
    scene: 'that its put has never run',
    symptom: /^at most once: /,
  },
];
