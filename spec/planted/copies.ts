/** Bugs in how a database's trees are stored, copied and freed. */
import { edit, type Bug } from './bug.ts';

export const COPY_BUGS: Bug[] = [
  {
    name: 'erasing the lock before the changes are on disk',
    edits: [
      edit(
        'lib/large/entities.ts',
        'store.putStep(key, head.slot, encoded);',
        'void store.synced().then(() => store.synced()).then(() => store.putStep(key, head.slot, encoded));',
      ),
    ],
    spec: 'database-disks.spec.ts',
    scene: 'has either the lock or the changes of a slot, whenever all power is cut',
    symptom: /do not reach its head/,
  },
  {
    name: 'no check of the root at a restart',
    edits: [edit('lib/large/entity.ts', 'isSame ? forest : undefined', 'forest')],
    spec: 'database-disks.spec.ts',
    scene: 'checks the root when it restarts, and comes back on a new disk',
    symptom: /^loading the trees: /,
  },
  {
    name: 'no scrub of pages',
    edits: [edit('actors/recovery/trees.ts', 'if (fault) return', 'if (false) return')],
    spec: 'database-disks.spec.ts',
    scene: 'finds a damaged page that nobody reads',
    symptom: /^faults found: expected ''/,
  },
  {
    name: 'counting a head as held',
    edits: [
      edit(
        'lib/recovery/fetcher.ts',
        'errand.deferred?.has(claim.key) || transfer.covers(claim)',
        'errand.deferred?.has(claim.key) || !errand.deferred || transfer.covers(claim)',
      ),
    ],
    spec: 'database-disks.spec.ts',
    scene: 'copies the trees again when its disk is lost',
    symptom: /^durability: /,
  },
  {
    name: 'freeing no pages',
    edits: [edit('lib/recovery/reaper.ts', 'store.putPage(key, id, null)', 'void id')],
    spec: 'database-disks.spec.ts',
    scene: 'frees the pages that were replaced, also after a power cut',
    symptom: /^pages left over: /,
  },
  {
    name: 'freeing nothing from before a restart',
    edits: [edit('lib/recovery/reaper.ts', 'of node.store.stocks().keys())', 'of [])')],
    spec: 'database-disks.spec.ts',
    scene: 'frees the pages that were replaced, also after a power cut',
    symptom: /^pages left over after the power cut: /,
  },
  {
    name: "no check of a step's changes",
    edits: [
      edit('lib/large/entity.ts', 'isSame ? forest : undefined', 'forest'),
      edit('lib/large/entity.ts', 'hasher.hash(Domain.changes, changes) !== crown.changesHash', 'false'),
    ],
    spec: 'database-copies.spec.ts',
    scene: 'applies no step whose changes are forged',
    symptom: /^the trees of .* does not match/,
  },
  {
    name: "no check of a step's certificate",
    edits: [edit('lib/large/entities.ts', ' || !this.isProven(key, head)', '')],
    spec: 'database-copies.spec.ts',
    scene: 'applies no step whose head is not certified',
    symptom: /^agreement: /,
  },
  {
    name: 'no check of a page',
    edits: [edit('lib/recovery/copier.ts', ' || hashOfPage(chain.notary, page) !== ref.hash', '')],
    spec: 'database-copies.spec.ts',
    scene: 'takes no page that is forged',
    symptom: /^the trees of .* does not match/,
  },
  {
    name: "no check of a checkpoint's certificate",
    edits: [edit('lib/recovery/copier.ts', ' || !this.entities.isProven(key, head)', '')],
    spec: 'database-copies.spec.ts',
    scene: 'takes no checkpoint that is not certified',
    symptom: /^agreement: /,
  },
  {
    name: 'storing a head before its trees',
    edits: [
      edit(
        'lib/recovery/transfer.ts',
        'gained = await this.copier.reach(',
        "store.shelve('bare', key, Buffer.of(1));\nthis.replica.advance(key, head);\ngained = await this.copier.reach(",
      ),
    ],
    spec: 'database-copies.spec.ts',
    scene: 'keeps its lock and its old trees until it has the new, and fetches only the pages that it lacks',
    symptom: /^its slot during the copy: /,
  },
  {
    name: 'fetching every page',
    edits: [edit('lib/recovery/copier.ts', 'ref.id < nextId ? null : this.node.store.page(key, ref.id)', 'undefined')],
    spec: 'database-copies.spec.ts',
    scene: 'keeps its lock and its old trees until it has the new, and fetches only the pages that it lacks',
    symptom: /^pages fetched: /,
  },
  {
    name: 'serving a database that was left for later',
    edits: [edit('lib/recovery/take-over.ts', 'deferred ?? []', '[]')],
    spec: 'database-copies.spec.ts',
    scene: 'neither votes, answers nor is ready without the whole trees, while its other keys go on',
    symptom: /^durability: /,
  },
  {
    name: 'making other keys wait for a copy',
    edits: [edit('lib/recovery/transfer.ts', 'if (haul.deferred && ', 'if (false && ')],
    spec: 'database-copies.spec.ts',
    scene: 'neither votes, answers nor is ready without the whole trees, while its other keys go on',
    symptom: /^other keys that wait: /,
  },
  {
    name: 'starting a copy over after a restart',
    edits: [edit('lib/recovery/copier.ts', 'this.node.store.page(key, ref.id)', 'undefined')],
    spec: 'database-copies.spec.ts',
    scene: 'goes on with its copy after a power cut',
    symptom: /^pages fetched again: /,
  },
  {
    name: 'freeing what a copy needs',
    edits: [edit('lib/recovery/reaper.ts', 'Math.min(own, pinned)', 'own')],
    spec: 'database-copies.spec.ts',
    scene: 'ends its copy while every row is written again and again',
    symptom: /^progress: .* the copy goes on/,
  },
  {
    name: 'saying ready before the trees are synced',
    edits: [edit('actors/recovery/source.ts', 'await store.synced();\n    return isReady;', 'return isReady;')],
    spec: 'database-copies.spec.ts',
    scene: 'lets go only once the newcomer has synced the trees',
    symptom: /^the slot on the newcomer's disk: /,
  },
  {
    name: 'releasing trees on the word of release 1',
    edits: [edit('lib/recovery/release.ts', 'if (hasTrees && ', 'if (false && ')],
    spec: 'database-copies.spec.ts',
    scene: 'does not let go on the word of a seat of release 1',
    symptom: /^the former seat holds on: /,
  },
  {
    name: 'giving trees to any node',
    edits: [edit('actors/recovery/tree-source.ts', 'requireReader(node, link, key);', '')],
    spec: 'database-copies.spec.ts',
    scene: 'is given no more steps or pages',
    symptom: /^its calls: expected 'done done'/,
  },
  {
    name: "leaving a store with trees at release 1's format",
    edits: [edit('storage/store/disk-store.ts', 'this.owner.format < STORE_FORMAT', 'false')],
    spec: 'database-disks.spec.ts',
    scene: 'keeps a store that release 1 can open until its first tree, and no longer',
    symptom: /^the format with a tree: /,
  },
  {
    name: 'watching only the founders',
    edits: [
      edit(
        'lib/client/database/watches.ts',
        'this.session.chain.current.seatsOf(line.key)',
        'this.session.chain.at(0).seatsOf(line.key)',
      ),
    ],
    spec: 'database-copies.spec.ts',
    scene: 'outlives all its founders while it is written to and watched',
    symptom: /^watch: .* behind/,
  },
];
