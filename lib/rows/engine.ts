/** A service with rows, from its operations' bytes to their outcomes. Nothing here knows of seats, disks or clocks. */
import { EMPTY, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import type { Desk } from '../database/editor.ts';
import { dispatch, outcomeOf, type Handlers } from '../database/methods.ts';
import { Load, Work } from '../database/work.ts';
import type { Crown } from '../protocol/large.ts';
import { STATE_QUERY, VERSION_QUERY, type Operation, type Request } from '../protocol/request.ts';
import { ADMIN_QUERIES, ADMIN_UPDATES } from '../protocol/rows.ts';
import type { RowService } from '../services/rows.ts';
import { decodeValue, callCode, invoke, success } from '../services/values.ts';
import type { Trees } from '../tree/forest.ts';
import {
  beginRestore,
  endRestore,
  endSnapshot,
  keepSnapshot,
  noteFormer,
  pageOf,
  stage,
  takeSnapshot,
  cancelRestore,
} from './backup.ts';
import { Call } from './call.ts';
import { SNAPSHOT_TIMER, alarmTimeIn, encodeStanding, nameIn, standingIn, type Standing } from './records.ts';

/** Without its code, only the operations whose names start with `$` can be run. */
export interface Hosting {
  readonly service: RowService | undefined;
  readonly admin: Hex;
}

const adminQueries: Handlers<typeof ADMIN_QUERIES, { trees: Trees; standing: Standing }> = {
  $page: ({ trees, standing }, { token, start }) => pageOf(trees, standing, token, start),
};

const changing =
  <Args>(change: (desk: Desk, standing: Standing, args: Args) => void) =>
  ({ desk, standing }: { desk: Desk; standing: Standing }, args: Args): null => {
    change(desk, standing, args);
    return null;
  };

const adminUpdates: Handlers<typeof ADMIN_UPDATES, { desk: Desk; standing: Standing }> = {
  $snapshot: changing(takeSnapshot),
  $keepSnapshot: changing(keepSnapshot),
  $endSnapshot: changing((desk, standing, token) => token === standing.snapshot && endSnapshot(desk, standing)),
  $beginRestore: changing(beginRestore),
  $cancelRestore: changing(cancelRestore),
  $stage: changing(stage),
  $endRestore: changing(endRestore),
};

/** Anyone else could get round the service's rules. */
function requireAdmin({ admin }: Hosting, caller: Hex): void {
  if (caller !== admin) throw new RingfortError('DENIED', "only the admin may read out or restore a service's rows");
}

function callMethod(
  hosting: Hosting,
  kind: 'updates' | 'queries',
  call: Call,
  { method, args }: Operation,
  caller: Hex,
  now?: number,
): Buffer {
  const service = hosting.service as RowService;
  const known = { caller, isAdmin: caller === hosting.admin, now };
  return call.run(`${service.name}.${method}`, (lent) =>
    invoke(
      service,
      kind,
      method,
      () => decodeValue(args),
      () => ({ ...lent, ...known }),
    ),
  );
}

/** `caller` has been proven, by its link or by its signature. */
export function queryRows(
  hosting: Hosting,
  trees: Trees,
  standing: Standing,
  operation: Operation,
  caller: Hex,
  work = new Work(),
): Buffer {
  // What listings and nudges ask of any uid.
  if (operation.method === STATE_QUERY) return success(standing.exists ? EMPTY : null);
  if (operation.method === VERSION_QUERY) return success(Number(standing.exists));
  try {
    if (!operation.method.startsWith('$'))
      return callMethod(hosting, 'queries', new Call(trees, standing, work), operation, caller);
    requireAdmin(hosting, caller);
    return dispatch(ADMIN_QUERIES, adminQueries, { trees, standing }, operation);
  } catch (error) {
    return outcomeOf(error);
  }
}

/** One slot of an entity with rows. */
export class RowSlot {
  private readonly hosting: Hosting;
  private readonly desk: Desk;
  private readonly load = new Load();
  private standing: Standing;
  /** What the admin does is much work, and an expiry that was meant for the rows before a restore must not follow it. */
  private hasServedAdmin = false;

  constructor(hosting: Hosting, desk: Desk, before: Pick<Crown, 'own'>) {
    this.hosting = hosting;
    this.desk = desk;
    this.standing = standingIn(before);
  }

  get isFull(): boolean {
    return this.load.isFull || this.hasServedAdmin;
  }

  perform(operation: Operation, { kind, signer, issuedAt }: Pick<Request, 'kind' | 'signer' | 'issuedAt'>): Buffer {
    const { hosting, desk } = this;
    if (kind === 'read')
      return this.attempt((standing, work) => queryRows(hosting, desk.forest, standing, operation, signer, work));
    this.passTo(issuedAt);
    return this.attempt((standing, work) => {
      if (!operation.method.startsWith('$')) {
        return callMethod(
          hosting,
          'updates',
          new Call(desk.forest, standing, work, desk),
          operation,
          signer,
          standing.now,
        );
      }
      requireAdmin(hosting, signer);
      this.hasServedAdmin = true;
      return dispatch(ADMIN_UPDATES, adminUpdates, { desk, standing }, operation);
    });
  }

  /** An alarm that throws is used up all the same. Returns the outcome, which no client gets. */
  expire(id: Buffer, timer: Buffer): Buffer {
    const { desk } = this;
    if (id.equals(SNAPSHOT_TIMER)) {
      endSnapshot(desk, this.standing);
      return success(null);
    }
    noteFormer(desk.forest, this.standing, id, timer);
    this.standing.bytes -= id.length + timer.length;
    // It is never early, so at least that much time has passed.
    this.passTo(alarmTimeIn(timer));
    const service = this.hosting.service as RowService;
    const name = `${service.name}.alarm`;
    return this.attempt((standing, work) =>
      new Call(desk.forest, standing, work, desk).run(
        name,
        (lent) => void callCode(name, service, service.alarm, [{ ...lent, now: standing.now }, nameIn(id)]),
      ),
    );
  }

  finish(): Pick<Crown, 'own' | 'bytes'> {
    const { standing } = this;
    return { own: encodeStanding(standing), bytes: standing.bytes + standing.restoreBytes };
  }

  private passTo(time: number): void {
    this.standing.now = Math.max(this.standing.now, time);
  }

  private attempt(change: (standing: Standing, work: Work) => Buffer): Buffer {
    const [standing, work] = [{ ...this.standing }, new Work()];
    let outcome: Buffer;
    try {
      outcome = this.desk.forest.attempt(() => change(standing, work));
      this.standing = standing;
    } catch (error) {
      outcome = outcomeOf(error);
    }
    // A snapshot keeps what was replaced, and that has to fit the slot's step too.
    this.load.add(work, outcome.length + (standing.snapshot > 0 ? work.visitedBytes : 0));
    return outcome;
  }
}
