import { expect } from 'chai';
import { transactionOf } from '../../../lib/client/database/forms.ts';
import { engineOf } from '../../../lib/large/engine.ts';
import { executeSlot } from '../../../lib/large/execute.ts';
import { SCALE } from '../../../lib/large/scale.ts';
import { DEFAULT_SETTINGS, NO_LEASE, UPDATES, timerOfLease } from '../../../lib/protocol/database.ts';
import { TREE_FORMAT } from '../../../lib/protocol/large.ts';
import { parseRequest, requestBody, type Operation, type Request } from '../../../lib/protocol/request.ts';
import { expiryOf } from '../../../lib/protocol/timers.ts';
import { DATABASES } from '../../../lib/services/table.ts';
import { encode } from '../../../lib/wire/codec.ts';
import { hasher, operationOf } from './rig.ts';

const UID = { service: DATABASES, name: 'pinned' };
const LEASE = '00000000000000ab';

describe("a database's format", () => {
  // Seats of two releases have to reach the same hashes. Once released, a change here takes a new TREE_FORMAT.
  it('reaches the states that it has always reached', () => {
    const pages = new Map<number, Buffer>();
    let head: any;
    const slot = (request: Request) => {
      const executed = executeSlot(
        hasher,
        SCALE,
        'cd'.repeat(32),
        head,
        (id) => pages.get(id)!,
        [request],
        engineOf(DATABASES, undefined as any, ''),
      );
      for (const [id, page] of executed.forest.draft.made) pages.set(id, page);
      head = executed.head;
      return executed.stateHash.slice(0, 16);
    };
    const run = (...operations: Operation[]) => {
      const sequence = (head?.slot ?? 0) + 1;
      const body = {
        ...UID,
        signer: 'ef'.repeat(32),
        session: sequence % 5,
        sequence,
        issuedAt: 40_000 * sequence,
        operations,
      };
      return slot(parseRequest(hasher, Buffer.from(encode(requestBody, { ...body, kind: 'update' }))));
    };
    const write = (...success) => operationOf(UPDATES.write, transactionOf({ success }).action);
    const puts = Array.from({ length: 500 }, (_, at) => ({
      put: `key ${(at * 7919) % 500}`,
      value: 'v'.repeat(at % 50 === 0 ? 5000 : at % 40),
      lease: at % 9 === 0 ? LEASE : undefined,
    }));
    const pair = {
      key: Buffer.from('k'),
      value: Buffer.from('v'),
      createRevision: 7,
      modRevision: 90,
      version: 3,
      lease: NO_LEASE,
    };

    expect({
      format: TREE_FORMAT,
      granted: run(operationOf(UPDATES.grant, { id: LEASE, ttl: 5000 })),
      written: run(write(...puts), write(...puts.slice(100, 300))),
      deleted: run(write({ delete: { prefix: 'key 3' }, previous: true }, { range: { prefix: 'key 1' }, limit: 3 })),
      refused: run(write({ put: 'absent', keepValue: true }), write({ get: 'k', revision: 99 })),
      renewed: run(operationOf(UPDATES.renew, LEASE)),
      expired: slot(expiryOf(hasher, UID, { id: timerOfLease(LEASE), slot: 5 })),
      configured: run(operationOf(UPDATES.configure, { keep: 1, keepFor: 1000, quota: null })),
      compacted: run(operationOf(UPDATES.compact, 4)),
      swept: slot(expiryOf(hasher, UID, { id: Buffer.of(2), slot: 8 })),
      restored: run(
        operationOf(UPDATES.beginRestore, { ...DEFAULT_SETTINGS, token: 1 }),
        operationOf(UPDATES.stage, { token: 1, leases: [{ id: LEASE, ttl: 1000 }], pairs: [pair] }),
        operationOf(UPDATES.endRestore, { token: 1, revision: 100 }),
      ),
      dropped: run(operationOf(UPDATES.drop, null)),
    }).to.deep.equal({
      format: 1,
      granted: '511ac4876759e5b9',
      written: '53f34b8fde9a6646',
      deleted: 'c957659ebc6253ad',
      refused: 'c618b56613c9344b',
      renewed: 'b741ff2c8de132e2',
      expired: '924b141b7313510a',
      configured: 'd4fd5131774d849e',
      compacted: 'a82c97f8267b4492',
      swept: 'ff682d9281a4a255',
      restored: 'c11f4058c6fec6b6',
      dropped: '73395013534fd08f',
    });
  });
});
