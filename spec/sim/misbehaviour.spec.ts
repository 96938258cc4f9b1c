import { expect } from 'chai';
import { MADE_UP } from '../../lib/misbehaviour/falsehoods.ts';
import { MISBEHAVIOURS, type Misbehaviour } from '../../lib/misbehaviour/modes.ts';
import { tellNotice } from '../../lib/protocol/events.ts';
import { crownOf, pagesCall, readAtCall, stepsCall } from '../../lib/protocol/large.ts';
import { dueNotice } from '../../lib/protocol/timers.ts';
import type { SimNode } from './node.ts';
import { slowDown } from './stage.ts';
import type { Envelope } from './wire.ts';
import { World } from './world.ts';

const COLOURS = ['red', 'green', 'blue', 'pink', 'grey', 'teal'];

/** The kinds of lie in a message of a node whose own copy is right, while no lease is near its end. */
function liesIn({ context: { store } }: SimNode, { name, message, args }: Envelope): Record<string, boolean> {
  if (message.kind === 'call' || message.kind === 'refusal') return {};
  if (name === dueNotice.name) return { 'early due': true };
  if (name === tellNotice.name) {
    const { tellings } = tellNotice.body.read(message.body);
    return {
      'false compaction': tellings.some(({ compacted }) => compacted !== null),
      'hidden event': tellings.some(({ events, after, through }) => events.length === 0 && through > after),
    };
  }
  if (name === readAtCall.name) {
    const { slot, outcome } = readAtCall.result.read(message.body);
    return {
      'false slot': slot === 0,
      'false value': outcome.includes(MADE_UP),
      'old value': slot > 2 && outcome.includes(COLOURS[0]),
    };
  }
  if (name === stepsCall.name) {
    const [{ key, after }, [first]] = [stepsCall.args.read(args), stepsCall.result.read(message.body).steps];
    return { 'false step': !!first && !first.equals(store.step(key, after + 1)!) };
  }
  if (name !== pagesCall.name) return {};
  const [{ key, ids }, [first]] = [pagesCall.args.read(args), pagesCall.result.read(message.body)];
  return { 'false page': !!first && !first.equals(store.page(key, ids[0])!) };
}

const LIES: Partial<Record<Misbehaviour, string[]>> = {
  lie: ['early due', 'false compaction', 'hidden event', 'false slot', 'false value', 'false step', 'false page'],
  stale: ['hidden event', 'false slot', 'old value'],
};

describe('a database with a seat whose word comes first', () => {
  for (const mode of MISBEHAVIOURS) {
    it(`is written, read and watched rightly under --misbehave ${mode}`, () =>
      new World({ anyValues: true }).play(async (world) => {
        const [liar, ...others] = world.nodes;
        const told = new Set<string>();
        await world.ready();
        Object.assign(liar.stop(), { misbehaviour: mode, isLiar: true }).start();
        await world.scope.sleep(3000);
        const client = world.connect();
        const db = (await client.connected).database('paint');
        const lease = await db.lease({ ttl: 600_000, renew: false });
        world.wire.watchers.add((envelope) => {
          if (envelope.from !== liar.name) return;
          for (const [lie, isTold] of Object.entries(liesIn(liar, envelope))) if (isTold) told.add(lie);
        });

        slowDown(world, others, client);
        for (const colour of COLOURS) {
          const { revision } = await db.put('colour', colour, { lease: lease.id });
          expect(String((await db.get('colour'))!.value)).to.equal(colour);
          for await (const { events } of db.watch('colour', { afterRevision: revision - 1 })) {
            expect(events.map(({ row }) => String(row!.value))).to.deep.equal([colour]);
            break;
          }
        }
        expect((await db.inspectLease(lease.id)).remaining).to.be.above(500_000);

        if (mode === 'lie') {
          const { peers, store } = others[0].context;
          const [key] = store.stocks().keys();
          const { checkpointSlot, checkpointId } = crownOf(store.head(key));
          await peers.call(liar.id, stepsCall, { key, after: store.slotOf(key) - 1, offset: 0, preferred: 0 });
          await peers.call(liar.id, pagesCall, { key, checkpoint: checkpointSlot, ids: [checkpointId - 1] });
        }
        expect([...told]).to.include.members(LIES[mode] ?? []);
      }));
  }
});
