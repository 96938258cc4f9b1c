/** From what is left of a database's trees to its entry in a backup. */
import { fromHex } from '../../lib/base/bytes.ts';
import { plural } from '../../lib/base/text.ts';
import { describeUid, type DatabaseEntry, type Gap } from '../../lib/client/backup/lines.ts';
import type { DatabaseItem } from '../../lib/client/database/dump.ts';
import { leaseOfTimer } from '../../lib/database/leases.ts';
import { INDEX, LOG, decodeIndexed, decodeLogged, pairOf, standingIn } from '../../lib/database/records.ts';
import type { Entity } from '../../lib/large/entity.ts';
import type { Pair } from '../../lib/protocol/database.ts';
import type { Head } from '../../lib/protocol/head.ts';
import { TIMERS, crownOf } from '../../lib/protocol/large.ts';
import { decodeTimer } from '../../lib/protocol/timers.ts';
import type { Uid } from '../../lib/ring/keys.ts';
import type { Row } from '../../lib/tree/page.ts';
import { rowsLeft, unlessLost, type Rebuilt, type Contents, countOf } from './remains.ts';

function* pairsLeft({ now, pages }: Entity): Generator<Pair, undefined> {
  for (const [key, row] of rowsLeft(pages, now.crown.roots[INDEX])) {
    const indexed = decodeIndexed(row);
    const logged = unlessLost(() => now.trees.tree(LOG).get(fromHex(indexed.at)));
    if (logged) yield pairOf(key, indexed, decodeLogged(indexed.at, logged).value);
  }
}

const timersLeft = ({ now, pages }: Entity): Iterable<Row> => rowsLeft(pages, now.crown.roots[TIMERS]);

/** Pages of history or of sessions may be lost, and cost no key. */
export const DATABASE_CONTENTS: Contents = {
  exists: ({ now }) => now.standing.exists,
  size: ({ now }) => now.trees.tree(INDEX).size,
  left: (entity) => countOf(pairsLeft(entity)),
};

/** `newest` is the latest proven head, which `state` may not have reached. Undefined for one that was dropped. */
export function salvagedDatabase(
  uid: Uid,
  newest: Head | undefined,
  state: Rebuilt | undefined,
  doubt: (what: string, why: string) => void,
): DatabaseEntry | Gap | undefined {
  const what = describeUid(uid);
  const { exists, revision, keep, keepFor, quota } = standingIn(crownOf(newest));
  if (!exists) return undefined;
  if (!state) return { kind: 'gap', what, why: 'none of the folders has the pages that hold its keys' };
  const { entity } = state;
  const { standing, trees } = entity.now;
  if (entity.now.slot < (newest?.slot ?? 0)) {
    doubt(what, `it is saved as at revision ${standing.revision} of ${revision}, since later pages or steps are lost`);
  }
  function* items(): Generator<DatabaseItem, undefined> {
    const [keys, timers] = [trees.tree(INDEX).size, trees.tree(TIMERS).size];
    let saved = 0;
    for (const pair of pairsLeft(entity)) {
      saved++;
      yield pair;
    }
    if (saved < keys) doubt(what, `it lacks ${keys - saved} of its ${plural(keys, 'key')}, whose pages are lost`);
    if (countOf(timersLeft(entity)) < timers) doubt(what, 'some leases are lost, so their keys will expire at once');
    for (const [timer, row] of timersLeft(entity)) {
      const id = leaseOfTimer(timer);
      if (id) yield { id, ttl: decodeTimer(row).ms };
    }
    // Even where the keys are older, revisions do not go back.
    yield { revision };
  }
  return { kind: 'database', name: uid.name, settings: { keep, keepFor, quota }, items: items() };
}
