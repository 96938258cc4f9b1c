/** One entity in memory, under the very code that runs it on a seat. */
import { EMPTY, ZERO } from '../base/bytes.ts';
import { Hasher } from '../crypto/hash.ts';
import { NEVER_WRITTEN, type Version } from '../protocol/head.ts';
import { TIMERS } from '../protocol/large.ts';
import type { Operation } from '../protocol/request.ts';
import { Services } from '../replica/hosted.ts';
import { RowSlot } from '../rows/engine.ts';
import { alarmTimeIn, nameIn } from '../rows/records.ts';
import type { Service } from '../services/define.ts';
import type { RowService } from '../services/rows.ts';
import { Forest, encodeChanges, treesOf } from '../tree/forest.ts';
import type { Pages } from '../tree/page.ts';
import { EVERY_KEY } from '../tree/tree.ts';
import type { Roots } from '../tree/versions.ts';

export interface Caller {
  caller: string;
  isAdmin: boolean;
}

/** A call that has been run on the side. */
export interface Trial {
  outcome: Buffer;
  changes: Buffer;
  keep(): void;
}

export interface Memory {
  call(kind: 'update' | 'read', operation: Operation, by: Caller, now: number): Trial;
  nextAlarm(): { name: string; at: number; run: () => Trial } | undefined;
}

export function valueMemory(service: Service): Memory {
  const services = new Services([service]);
  let stored: Version = NEVER_WRITTEN;
  return {
    call(kind, operation) {
      const { value, outcome } =
        kind === 'update'
          ? services.update(service.name, stored, operation)
          : { value: undefined, outcome: services.query(service.name, stored, operation) };
      return { outcome, changes: value ?? EMPTY, keep: () => void (stored = value ? { ...stored, value } : stored) };
    },
    nextAlarm: () => undefined,
  };
}

const PAGE_BYTES = 2048;

export function rowMemory(service: RowService): Memory {
  const hasher = new Hasher(ZERO);
  const held = new Map<number, Buffer>();
  const pages: Pages = (id) => held.get(id) as Buffer;
  let crown: Roots & { own: Buffer } = { roots: [], nextId: 0, own: EMPTY };

  function attempt(admin: string, work: (slot: RowSlot, forest: Forest) => Buffer): Trial {
    const forest = new Forest(pages, crown, PAGE_BYTES);
    const slot = new RowSlot({ service, admin }, { forest, hasher, slot: 0 }, crown);
    return {
      outcome: work(slot, forest),
      changes: encodeChanges(forest.changes),
      keep() {
        crown = { ...forest.seal(hasher), own: slot.finish().own };
        for (const id of forest.draft.replaced.keys()) held.delete(id);
        for (const [id, page] of forest.draft.made) held.set(id, page);
      },
    };
  }

  return {
    call: (kind, operation, { caller, isAdmin }, issuedAt) =>
      attempt(isAdmin ? caller : '', (slot) => slot.perform(operation, { kind, signer: caller, issuedAt })),
    nextAlarm() {
      const alarms = [...treesOf(pages, crown).tree(TIMERS).rows(EVERY_KEY)];
      if (alarms.length === 0) return undefined;
      const [id, timer] = alarms.reduce((first, each) => (alarmTimeIn(each[1]) < alarmTimeIn(first[1]) ? each : first));
      const run = (): Trial =>
        attempt('', (slot, forest) => {
          forest.delete(TIMERS, id);
          return slot.expire(id, timer);
        });
      return { name: nameIn(id), at: alarmTimeIn(timer), run };
    },
  };
}
