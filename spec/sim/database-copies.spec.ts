import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { pagesCall, readAtCall, step, stepsCall, type Step } from '../../lib/protocol/large.ts';
import { heightOf } from '../../lib/tree/page.ts';
import { decode, encode } from '../../lib/wire/codec.ts';
import {
  checkPages,
  codeOf,
  databaseOf,
  databaseScene,
  fill,
  flipped,
  inviteSeat,
  keepWriting,
  lieIn,
  passForRelease1,
  seatsOf,
  valueIn,
  type DatabaseStage,
} from './database-stage.ts';
import type { SimNode } from './node.ts';
import { MANY_KEYS, bringsUpToDate, heal, informs, join, next, putAll } from './stage.ts';
import { carries, type Envelope } from './wire.ts';
import type { World } from './world.ts';

const copiesTo = (node: SimNode, { to, name }: Envelope) =>
  to === node.name && [stepsCall.name, pagesCall.name].includes(name);

/** Writes so much that the seats let go of the first steps, and a newcomer has to copy pages. */
async function grow({ world, db }: DatabaseStage, rows = 40): Promise<void> {
  for (let first = 0; first < rows; first += rows / 4) await fill(db, rows / 4, 'green', first);
  await world.scope.sleep(1000);
}

/** Collects the ids of the pages that reach a node from now on. */
function pagesGiven({ wire }: World, node: SimNode): Set<number> {
  const given = new Set<number>();
  wire.watchers.add((sent) => {
    const { to, name, message, args } = sent;
    if (to !== node.name || name !== pagesCall.name || message.kind !== 'result' || wire.drops(sent)) return;
    for (const id of pagesCall.args.read(args).ids.slice(0, pagesCall.result.read(message.body).length)) given.add(id);
  });
  return given;
}

/** `node` hears only the liar until that has had its chance. It must end up with the true trees. */
async function expectUndeceived({ world, key }: DatabaseStage, node: SimNode, liar: SimNode, told: { lies: number }) {
  world.wire.drops = (sent) => copiesTo(node, sent) && sent.from !== liar.name;
  node.start();
  await world.until(() => (told.lies > 0 ? undefined : 'the liar has not been asked'));
  await world.scope.sleep(500);
  heal(world);
  await world.ready();
  expect(node.context.store.slotOf(key)).to.equal(liar.context.store.slotOf(key));
  checkPages(node, key);
}

describe('a seat that has missed slots of a database', () => {
  const FORGERIES: Record<string, (honest: Step) => Step> = {
    'whose changes are forged': ({ head, changes }) => ({ head, changes: flipped(changes!) }),
    'whose head is not certified': ({ head, changes }) => ({ head: { ...head, batchHash: ZERO }, changes }),
  };
  for (const [which, forge] of Object.entries(FORGERIES)) {
    it(`applies no step ${which}`, () =>
      databaseScene(async (stage) => {
        const { world, db, a: laggard, d: liar } = stage;
        await db.put('colour', 'green');
        await world.scope.sleep(100);
        laggard.crash();
        await db.put('colour', 'red');
        const told = lieIn(world, liar, stepsCall, (honest) => ({
          ...honest,
          steps: honest.steps.map((each) => Buffer.from(encode(step, forge(decode(step, each))))),
        }));
        await expectUndeceived(stage, laggard, liar, told);
      }));
  }

  it('keeps its lock and its old trees until it has the new, and fetches only the pages that it lacks', () =>
    databaseScene(async (stage) => {
      const { world, db, key, a: laggard } = stage;
      await grow(stage, 80);
      const old = laggard.context.store.slotOf(key);
      world.wire.drops = (sent) => sent.to === laggard.name && (carries(sent, 'commit') || bringsUpToDate(sent));
      await db.put('count', 'locked');
      await world.scope.sleep(50);
      world.wire.drops = (sent) => informs(laggard, sent);
      for (let count = 0; count < 12; count++) await db.put('count', `${count}`);
      await world.scope.sleep(1000);
      world.wire.drops = ({ name }) => name === pagesCall.name;
      laggard.crash().start();
      await world.scope.sleep(1000);
      expect(laggard.context.store.slotOf(key), 'its slot during the copy').to.equal(old);
      expect(laggard.context.store.openSlot(key)?.lock, 'its lock during the copy').to.be.an('object');
      checkPages(laggard, key);
      const given = pagesGiven(world, laggard);
      heal(world);
      await world.ready();
      expect(given.size, 'pages fetched').to.be.within(1, checkPages(laggard, key) / 3);
    }));
});

describe("a newcomer to a database's seats", () => {
  it('takes no page that is forged', () =>
    databaseScene(async (stage) => {
      const { world, key, d: liar } = stage;
      await grow(stage);
      const told = lieIn(world, liar, pagesCall, (pages) =>
        pages.map((page) => (heightOf(page) > 0 ? page : flipped(page))),
      );
      await expectUndeceived(stage, inviteSeat(world, key).newcomer, liar, told);
    }));

  it('takes no checkpoint that is not certified', () =>
    databaseScene(async (stage) => {
      const { world, key, d: liar } = stage;
      await grow(stage);
      const told = lieIn(world, liar, stepsCall, ({ checkpoint, ...rest }) => ({
        ...rest,
        checkpoint: checkpoint && { ...checkpoint, batchHash: ZERO },
      }));
      await expectUndeceived(stage, inviteSeat(world, key).newcomer, liar, told);
    }));

  it('neither votes, answers nor is ready without the whole trees, while its other keys go on', () =>
    databaseScene(async (stage) => {
      const { world, client, db, key } = stage;
      await Promise.all([grow(stage), putAll(client, 'before')]);
      const { newcomer, former } = inviteSeat(world, key);
      const said = new Set<string>();
      world.wire.drops = ({ name }) => name === pagesCall.name;
      world.wire.watchers.add(({ from, name, message, statements }) => {
        if (from !== newcomer.name) return;
        if (name === readAtCall.name) said.add(`a read's ${message.kind}`);
        for (const each of statements) if (each.key === key) said.add(each.kind);
      });
      await join(world, newcomer);
      await world.scope.sleep(2000);
      await db.put('colour', 'green');
      expect(await valueIn(db, 'colour')).to.equal('green');
      await world.scope.sleep(100);
      expect([...said], 'what it says of the database').to.eql(["a read's refusal"]);
      const own = MANY_KEYS.filter((name) => world.seatsOf(name).includes(newcomer)).map((name) => world.keyOf(name));
      expect(own.filter((each) => !newcomer.context.holdings.isServing(each)).length, 'other keys that wait').to.equal(
        0,
      );
      expect(newcomer.whyNotReady()).to.match(/^taking over/);
      expect(former.context.holdings.holds(key), 'the former seat holds on').to.equal(true);
    }));

  it('goes on with its copy after a power cut', () =>
    databaseScene(async (stage) => {
      const { world, key } = stage;
      await grow(stage);
      const { newcomer } = inviteSeat(world, key);
      const before = new Set<number>();
      const given = pagesGiven(world, newcomer);
      world.wire.drops = ({ name, message }) => name === pagesCall.name && message.kind === 'call' && given.size >= 20;
      await join(world, newcomer);
      await world.until(() => (given.size >= 20 ? undefined : 'the copy has not begun'));
      await world.scope.sleep(100);
      newcomer.crash();
      for (const id of given) before.add(id);
      given.clear();
      heal(world);
      await world.ready([newcomer.start()]);
      expect([...given].filter((id) => before.has(id)).length, 'pages fetched again').to.equal(0);
      expect(given).not.to.be.empty;
      checkPages(newcomer, key);
    }));

  it('ends its copy while every row is written again and again', () =>
    databaseScene(async ({ world, db, key }) => {
      const { newcomer } = inviteSeat(world, key);
      await db.configure({ keep: 0, keepFor: 0 });
      const stop = keepWriting(world, 200, (count) => fill(db, 24, `round ${count}`));
      await world.scope.sleep(1000);
      world.network.delay = (from, to) => (from === newcomer.name || to === newcomer.name ? 60 : 1);
      const given = pagesGiven(world, newcomer);
      await join(world, newcomer);
      await world.until(
        () => (newcomer.context.holdings.isServing(key) ? undefined : 'the copy goes on'),
        'progress',
        6000,
      );
      await stop();
      expect(given).not.to.be.empty;
      checkPages(newcomer, key);
    }));
});

describe("a database's former seat", () => {
  it('lets go only once the newcomer has synced the trees', () =>
    databaseScene(async (stage) => {
      const { world, key } = stage;
      await grow(stage);
      const { newcomer, former } = inviteSeat(world, key);
      const slot = former.context.store.slotOf(key);
      const { syncMs } = newcomer.start();
      await next(world, ({ name }) => name === pagesCall.name);
      newcomer.syncMs = () => 1800;
      await world.until(() => (former.context.holdings.holds(key) ? 'the former seat holds on' : undefined));
      newcomer.crash().syncMs = syncMs;
      world.wire.drops = (sent) => copiesTo(newcomer, sent);
      newcomer.start();
      await world.scope.sleep(100);
      expect(newcomer.context.store.slotOf(key), "the slot on the newcomer's disk").to.equal(slot);
      checkPages(newcomer, key);
    }));

  it('is given no more steps or pages', () =>
    databaseScene(async (stage) => {
      const { world, key } = stage;
      await grow(stage);
      const { newcomer, former } = inviteSeat(world, key);
      await world.ready([await join(world, newcomer)]);
      const { peers } = former.context;
      const steps = codeOf(peers.call(newcomer.id, stepsCall, { key, after: 0, offset: 0, preferred: 0 }));
      const pages = codeOf(peers.call(newcomer.id, pagesCall, { key, checkpoint: 0, ids: [0] }));
      expect(`${await steps} ${await pages}`, 'its calls').to.equal('DENIED DENIED');
    }));

  it('does not let go on the word of a seat of release 1', () =>
    databaseScene(async ({ world, db, key }) => {
      await db.put('colour', 'green');
      const { newcomer, former } = inviteSeat(world, key);
      passForRelease1(world, newcomer);
      await world.ready([await join(world, newcomer)]);
      await world.scope.sleep(3000);
      expect(former.context.holdings.holds(key), 'the former seat holds on').to.equal(true);
      world.wire.forgers.clear();
      newcomer.crash().start();
    }));
});

describe('a database', () => {
  it('outlives all its founders while it is written to and watched', () =>
    databaseScene(async (stage) => {
      const { world, db, key } = stage;
      await grow(stage);
      const founders = [...world.nodes];
      const [written, watched]: [string[], string[]] = [[], []];
      const ended = new AbortController();
      const watcher = await databaseOf(world);
      const watch = watcher.watch('count', { afterRevision: (await db.info()).revision, signal: ended.signal });
      world.scope.run(async () => {
        for await (const { revision, events } of watch)
          watched.push(`${events[0]!.row!.value.toString()} at ${revision}`);
      });
      const stop = keepWriting(world, 200, async (count) =>
        written.push(`${count} at ${(await db.put('count', `${count}`)).revision}`),
      );
      for (const founder of founders) {
        await world.ready([await join(world)]);
        expect(await world.change('leave', founder.id)).to.equal(true);
        await world.until(() => (founder.hasLeft ? undefined : `${founder.name} has not left`));
      }
      await world.scope.sleep(300);
      await stop();
      await world.settled();
      await world.until(() => (watched.length < written.length ? 'the watch is behind' : undefined), 'watch', 3000);
      ended.abort();
      expect(watched).to.eql(written);
      expect(await db.get('count')).to.include({ version: written.length });
      expect(await db.info()).to.include({ keys: 41 });
      for (const seat of seatsOf(world, key)) checkPages(seat, key);
    }));
});
