import { expect } from 'chai';
import { queuedNotice, statementsNotice } from '../../lib/protocol/agreement.ts';
import { Liar, signAs } from './liar.ts';
import { Rogue } from './rogue.ts';
import { KEY, bringsUpToDate, heal, informs, next, proposeInstead, scene, slowDown } from './stage.ts';
import { carries } from './wire.ts';

describe('a simulated ring of four', () => {
  it('does not take two commits, one of them a lie, for a decision', () =>
    scene(async ({ world, client, a, b, d: liar }) => {
      const rogue = new Rogue(world);
      liar.isLiar = true;
      world.wire.drops = ({ from, to }) => from.startsWith('n') && to.startsWith('n') && to !== a.name;
      rogue.send([a, b], rogue.sign([rogue.request(KEY)]));
      const vote = (await next(world, (sent) => sent.from === a.name && carries(sent, 'vote'))).statements[0]!;
      liar.context.peers.send([a.id], statementsNotice, signAs(liar, [vote, { ...vote, kind: 'commit' }]));
      await next(world, (sent) => sent.from === a.name && carries(sent, 'commit'));

      // The others never hear of that lock, and settle on another batch.
      world.wire.drops = ({ from, to }) => from === a.name || to === a.name;
      expect(await client.put(KEY, 'green')).to.include({ type: 'stored' });
    }));

  it('sends no vote that a power cut could make it forget', () =>
    scene(async ({ world, client, a }) => {
      const rogue = new Rogue(world);
      const { syncMs } = a;
      a.syncMs = () => 1000;
      rogue.send([a], rogue.sign([rogue.request(KEY)]));
      await world.scope.sleep(40);
      a.crash().syncMs = syncMs;
      await world.ready([a.start()]);
      await world.scope.sleep(2000);
      expect(await client.put(KEY, 'green')).to.deep.equal({ type: 'stored', version: 1 });
    }));

  it('refuses a leader that proposes a new batch over a locked one', () =>
    scene(async ({ world, client, a, d: liar }) => {
      const rogue = new Rogue(world);
      new Liar(world, liar, ['flatters']);
      const put = client.put(KEY, 'green');
      const { digest } = (await next(world, (sent) => carries(sent, 'vote'))).statements[0]!;
      // Only one seat sees the decision. The rest go from round to round, and hear no leader but the liar.
      world.wire.drops = (sent) =>
        (sent.to !== a.name && bringsUpToDate(sent)) ||
        (sent.from !== liar.name && carries(sent, 'proposal')) ||
        sent.statements.some(
          (each) =>
            each.digest === digest &&
            (each.kind === 'commit' ? sent.to !== a.name : each.kind === 'vote' && each.round > 0),
        );
      await proposeInstead(world, liar, [rogue.signed(rogue.request(KEY))]);
      await world.scope.sleep(50);
      heal(world);
      expect(await put).to.deep.equal({ type: 'stored', version: 1 });
    }));

  it('carries a lock into the next epoch', () =>
    scene(async ({ world, client, a }) => {
      const key = world.keyOf(KEY);
      world.wire.drops = (sent) =>
        sent.to !== a.name &&
        (bringsUpToDate(sent) ||
          sent.statements.some((each) => each.kind === 'commit' && each.key === key && each.epoch === 0));
      const first = client.put(KEY, 'green');
      await next(world, (sent) => carries(sent, 'reply'));
      const second = world.connect().put(KEY, 'red');
      await next(world, (sent) => sent.from === 'c1' && carries(sent, 'requests'));
      expect(await world.change('revoke', world.credential('client').credential.id)).to.equal(true);
      expect(await first).to.deep.equal({ type: 'stored', version: 1 });
      expect(await second).to.deep.equal({ type: 'stored', version: 2 });
    }));

  it('does not read an old value from a liar and a seat that lags', () =>
    scene(async ({ world, client, a, b, c: laggard, d: liar }) => {
      new Liar(world, liar, ['reads stale']);
      await client.put(KEY, 'green');
      await world.settled();
      await client.get(KEY);
      world.wire.drops = (sent) => informs(laggard, sent);
      await client.put(KEY, 'red');
      slowDown(world, [a, b], client);
      expect(await client.get(KEY)).to.deep.equal({ type: 'found', value: 'red', version: 2 });
    }));

  it('holds a read until the locked update is applied', () =>
    scene(async ({ world, client, a, b, c, d: liar }) => {
      new Liar(world, liar, ['reads stale']);
      await client.put(KEY, 'green');
      await world.settled();
      await client.get(KEY);
      // The put ends on the replies of one correct seat and the liar, while two seats have only locked it.
      world.wire.drops = (sent) =>
        [b.name, c.name].includes(sent.to) && (carries(sent, 'commit') || bringsUpToDate(sent));
      expect(await client.put(KEY, 'red')).to.deep.equal({ type: 'stored', version: 2 });
      slowDown(world, [a], client);
      const read = client.get(KEY);
      const early = await Promise.race([read, world.scope.sleep(1000)]);
      heal(world);
      expect(await read).to.deep.equal({ type: 'found', value: 'red', version: 2 });
      expect(early).to.equal(undefined);
    }));

  it('does not apply a request again when its client replays it', () =>
    scene(async ({ world, client }) => {
      const rogue = new Rogue(world);
      const [first, second] = [1, 2].map((sequence) => rogue.sign([rogue.request(KEY, { session: 7, sequence })]));
      for (const copy of [first!, first!, second!, first!]) {
        rogue.send(world.nodes, copy);
        await world.scope.sleep(500);
      }
      expect(await client.get(KEY)).to.deep.equal({ type: 'found', value: 'rogue.2', version: 2 });
    }));

  it('does not apply a request again when a leader proposes it again', () =>
    scene(async ({ world, client, d: liar }) => {
      const rogue = new Rogue(world);
      const request = rogue.request(KEY);
      rogue.send(world.nodes, rogue.sign([request]));
      await world.scope.sleep(500);
      world.wire.drops = (sent) =>
        (sent.from !== liar.name && carries(sent, 'proposal')) ||
        sent.statements.some(({ kind, slot, round }) => kind === 'vote' && slot === 2 && round === 0);
      const put = client.put(KEY, 'green');
      await proposeInstead(world, liar, [rogue.signed(request)]);
      expect(await put).to.deep.equal({ type: 'stored', version: 2 });
      expect(world.checks.latest.get(world.keyOf(KEY))).to.include({ slot: 3 });
    }));

  it('takes no request that its client did not sign', () =>
    scene(async ({ world, client, a, b, c, d: liar }) => {
      const rogue = new Rogue(world);
      liar.isLiar = true;
      const { bytes, ...signature } = rogue.signed(rogue.request(KEY));
      const forged = Buffer.from(bytes.toString('latin1').replace('rogue.1', 'forgery'), 'latin1');
      liar.context.peers.send([a.id, b.id, c.id], queuedNotice, [{ bytes: forged, ...signature }]);
      await world.scope.sleep(500);
      expect(await client.get(KEY)).to.deep.equal({ type: 'absent' });
    }));

  it('keeps an acknowledged put when every node loses power before it has synced the new state', () =>
    scene(async ({ world, client }) => {
      await client.put(KEY, 'green');
      for (const node of world.nodes) node.crash();
      world.wire.drops = (sent) => carries(sent, 'commit');
      for (const node of world.nodes) node.start();
      await world.ready();
      expect(world.nodes.map(({ context }) => context.store.slotOf(world.keyOf(KEY)))).to.deep.equal([0, 0, 0, 0]);
      heal(world);
      expect(await client.get(KEY)).to.deep.equal({ type: 'found', value: 'green', version: 1 });
    }));
});
