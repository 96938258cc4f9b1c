/** The lines of an entity with rows in a backup: its start, its alarms and rows, and an end. */
import { z } from 'zod';
import {
  MAX_ALARM_NAME_BYTES,
  MAX_LEASE_MS,
  MAX_ROW_KEY_BYTES,
  MAX_SERVICE_NAME_BYTES,
} from '../../lib/base/limits.ts';
import { describeUid, type RowItem, type RowsEntry } from '../../lib/client/backup/lines.ts';
import { WITH_ROWS, isServiceName } from '../../lib/services/define.ts';
import { isTable } from '../../lib/services/table.ts';
import { isText } from '../../lib/wire/codec.ts';
import { Fields, name, nameOf, plainData, uint48, wellFormed } from './fields.ts';
import type { Item } from './json-items.ts';

const textUpTo = (most: number): z.ZodType<string> =>
  wellFormed.refine((text) => isText(text, most), `is over the limit of ${most} bytes`);

const startLine = z.strictObject({
  service: nameOf(MAX_SERVICE_NAME_BYTES - WITH_ROWS.length).refine(
    (each) => isServiceName(each) && !isTable(each),
    'cannot be the name of a service',
  ),
  rowsOf: name,
  now: uint48,
});
const alarmLine = z.strictObject({
  alarm: textUpTo(MAX_ALARM_NAME_BYTES),
  ms: uint48.refine((ms) => ms <= MAX_LEASE_MS, `must be at most ${MAX_LEASE_MS}`),
  at: uint48,
});
const rowLine = z.strictObject({ row: textUpTo(MAX_ROW_KEY_BYTES), dataBase64: plainData("is not a row's data") });
const endLine = z.strictObject({ endRows: name, abandoned: z.literal(true, 'must be true').optional() });

export function rowsStartingAt(path: string, lines: AsyncIterator<Item>, start: Fields): RowsEntry {
  const { service, rowsOf, now } = start.as(startLine);
  const what = describeUid({ service, name: rowsOf });
  const cutOff = (at: Fields): Error => at.fault(`${what} is cut off here: it has no "endRows" line; export it again`);
  /** The order shows that nothing is given twice, without keeping every key. */
  const latest = new Map<string, Buffer>();
  function checkOrder(fields: Fields, kind: string, key: string): void {
    const [before, bytes] = [latest.get(kind), Buffer.from(key)];
    if (before && before.compare(bytes) >= 0) throw fields.fault(`this ${kind} is given twice, or is out of order`);
    latest.set(kind, bytes);
  }
  async function* items(): AsyncGenerator<RowItem> {
    for (let fields = start; ;) {
      const next = await lines.next();
      if (next.done) throw cutOff(fields);
      fields = new Fields(path, next.value);
      if (fields.has('row')) {
        const { row, dataBase64 } = fields.as(rowLine);
        checkOrder(fields, 'row', row);
        yield { key: row, value: dataBase64 };
      } else if (fields.has('alarm')) {
        const alarm = fields.as(alarmLine);
        checkOrder(fields, 'alarm', alarm.alarm);
        yield alarm;
      } else {
        const end = fields.has('endRows') ? fields.as(endLine) : undefined;
        if (end?.endRows !== rowsOf) throw cutOff(fields);
        if (!end.abandoned) yield { isWhole: true };
        return;
      }
    }
  }
  return { kind: 'rows', service, name: rowsOf, now, items: items() };
}
