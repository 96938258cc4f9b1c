/** From what is left of the trees of an entity with rows to its entry in a backup. */
import { plural } from '../../lib/base/text.ts';
import { describeUid, type Gap, type RowItem, type RowsEntry } from '../../lib/client/backup/lines.ts';
import type { Entity } from '../../lib/large/entity.ts';
import type { Head } from '../../lib/protocol/head.ts';
import { TIMERS, crownOf } from '../../lib/protocol/large.ts';
import type { Uid } from '../../lib/ring/keys.ts';
import { savedAlarm } from '../../lib/rows/backup.ts';
import { ALARM, ROWS, nameIn, standingIn } from '../../lib/rows/records.ts';
import { declaredName } from '../../lib/services/table.ts';
import { countOf, rowsLeft, type Contents, type Rebuilt } from './remains.ts';

const leftOf = ({ now, pages }: Entity, tree: number): ReturnType<typeof rowsLeft> =>
  rowsLeft(pages, now.crown.roots[tree]);

export const ROW_CONTENTS: Contents = {
  exists: ({ now }) => standingIn(now.crown).exists,
  size: ({ now }) => now.trees.tree(TIMERS).size + now.trees.tree(ROWS).size,
  left: (entity) => countOf(leftOf(entity, TIMERS)) + countOf(leftOf(entity, ROWS)),
};

/** `newest` is the latest proven head, which `state` may not have reached. Undefined for one that was never written. */
export function salvagedRows(
  uid: Uid,
  newest: Head | undefined,
  state: Rebuilt | undefined,
  doubt: (what: string, why: string) => void,
): RowsEntry | Gap | undefined {
  const what = describeUid(uid);
  if (!newest || !standingIn(crownOf(newest)).exists) return undefined;
  if (!state) return { kind: 'gap', what, why: 'none of the folders has the pages that hold its rows' };
  const { entity, isWhole } = state;
  const { now } = standingIn(entity.now.crown);
  if (entity.now.slot < newest.slot) {
    doubt(what, `it is saved as at slot ${entity.now.slot} of ${newest.slot}, since later pages or steps are lost`);
  }
  const lost = isWhole ? 0 : ROW_CONTENTS.size(entity) - ROW_CONTENTS.left(entity);
  if (lost > 0) doubt(what, `it lacks ${plural(lost, 'row or alarm', 'rows or alarms')}, whose pages are lost`);
  function* items(): Generator<RowItem, undefined> {
    for (const [key, value] of leftOf(entity, TIMERS)) if (key[0] === ALARM) yield savedAlarm(key, value, now);
    for (const [key, value] of leftOf(entity, ROWS)) yield { key: nameIn(key), value };
    yield { isWhole: true };
  }
  return { kind: 'rows', service: declaredName(uid.service), name: uid.name, now, items: items() };
}
