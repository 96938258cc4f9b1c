/** What a large entity's service has to offer. Sessions, reads, timers, copies and recovery are the same for all. */
import type { Hex } from '../base/bytes.ts';
import type { Desk } from '../database/editor.ts';
import { DatabaseSlot, queryDatabase } from '../database/engine.ts';
import { standingIn } from '../database/records.ts';
import type { Crown } from '../protocol/large.ts';
import type { Operation, Request } from '../protocol/request.ts';
import type { Services } from '../replica/hosted.ts';
import { RowSlot, queryRows } from '../rows/engine.ts';
import { standingIn as rowStandingIn } from '../rows/records.ts';
import { hasRows } from '../services/table.ts';
import type { Edition } from './entity.ts';

export interface Engine {
  query(edition: Edition, operation: Operation, caller: Hex): Buffer;
  begin(desk: Desk, before: Crown): EngineSlot;
}

/** One slot. It keeps to `TIMERS` and the trees from `FIRST_OWN_TREE` on. */
export interface EngineSlot {
  /** It has done enough, and what is left waits for the next. */
  readonly isFull: boolean;
  /** Returns the outcome. An operation that fails changes no row. */
  perform(operation: Operation, request: Request): Buffer;
  /** For a timer that has just been removed, with the value that it had. */
  expire(id: Buffer, timer: Buffer): void;
  finish(): Pick<Crown, 'own' | 'bytes'>;
}

const databaseEngine: Engine = {
  query: ({ trees, standing }, operation) => queryDatabase(trees, standing, operation),
  begin: (desk, before) => new DatabaseSlot(desk, standingIn(before)),
};

export function engineOf(service: string, services: Services, admin: Hex): Engine {
  if (!hasRows(service)) return databaseEngine;
  const hosting = { service: services.rowService(service), admin };
  return {
    query: ({ trees, crown }, operation, caller) => queryRows(hosting, trees, rowStandingIn(crown), operation, caller),
    begin: (desk, before) => new RowSlot(hosting, desk, before),
  };
}
