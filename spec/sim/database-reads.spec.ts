import { expect } from 'chai';
import { LARGE_CONTENT_BYTES } from '../../lib/base/limits.ts';
import { fromHex } from '../../lib/base/bytes.ts';
import { hashOfValue } from '../../lib/database/records.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { proofCall } from '../../lib/protocol/database.ts';
import { readAtCall, type SlotAnswer } from '../../lib/protocol/large.ts';
import { outcomeCall } from '../../lib/protocol/reads.ts';
import {
  ONE_SEAT,
  databaseOf,
  databaseScene,
  fill,
  keepWriting,
  lieIn,
  replaceSeat,
  valueIn,
  type DatabaseStage,
} from './database-stage.ts';
import type { SimNode } from './node.ts';
import { bringsUpToDate, heal, informs, next, slowDown } from './stage.ts';
import { carries, type Envelope } from './wire.ts';

/** The colour is green, and `liar` will say so for ever, at the slot that `slotOf` picks. */
async function stayGreen(
  { world, db }: DatabaseStage,
  liar: SimNode,
  slotOf: (first: SlotAnswer, honest: SlotAnswer) => number = (first) => first.slot,
) {
  let first: SlotAnswer;
  await db.put('colour', 'green');
  await world.settled();
  lieIn(world, liar, readAtCall, (honest) => ({
    ...(first ??= honest),
    epoch: honest.epoch,
    slot: slotOf(first, honest),
  }));
  await db.get('colour');
  await world.scope.sleep(20);
}

/** Reads a count that rises all the time, over links so unequal that no two seats are asked at one slot. */
async function readUnderWrites({ world, client, db, a, b, c, d }: DatabaseStage) {
  const writer = await databaseOf(world);
  const oneWayMs = { [a.name]: 10, [b.name]: 25, [c.name]: 40, [d.name]: 55 };
  // A seat may also hold its answer while a slot is decided.
  const roundTripMs = 2 * 55 + 20;
  const seen = { secondQuestions: 0, requests: 0, written: 0 };
  await writer.put('count', '0');
  world.network.delay = (from, to) => (from === client.name ? oneWayMs[to]! : to === client.name ? oneWayMs[from]! : 2);
  world.wire.watchers.add(({ from, name, message }) => {
    if (from !== client.name) return;
    if (name === 'requests') seen.requests++;
    if (name === readAtCall.name && message.kind === 'call' && readAtCall.args.read(message.body).slot !== null)
      seen.secondQuestions++;
  });
  const stop = keepWriting(world, 0, (count) => writer.put('count', `${count}`).then(() => (seen.written = count)));
  for (let reads = 0; reads < 3; reads++) {
    const { written } = seen;
    const count = await Promise.race([valueIn(db, 'count'), world.scope.sleep(2 * roundTripMs)]);
    expect(count, 'the answer after two round trips').to.be.a('string');
    expect(Number(count)).to.be.at.least(written);
  }
  await stop();
  expect(seen.secondQuestions, 'second questions').to.be.at.least(3);
  expect(seen.requests, 'reads through agreement').to.equal(0);
}

describe('a read of a database', () => {
  it('takes no answer that only one seat gives', () =>
    databaseScene(async (stage) => {
      const { world, client, db, a: liar, d } = stage;
      await stayGreen(stage, liar, (_, honest) => honest.slot);
      await db.put('colour', 'red');
      slowDown(world, [d], client);
      expect(await valueIn(db, 'colour'), 'the colour').to.equal('red');
    }));

  it('takes no old answer from a liar and a seat that lags', () =>
    databaseScene(async (stage) => {
      const { world, client, db, a, b, c: laggard, d: liar } = stage;
      await stayGreen(stage, liar);
      world.wire.drops = (sent) => informs(laggard, sent);
      await db.put('colour', 'red');
      slowDown(world, [a, b], client);
      expect(await valueIn(db, 'colour'), 'the colour').to.equal('red');
    }));

  it('waits for the lock that was open when it came', () =>
    databaseScene(async (stage) => {
      const { world, client, db, a, b, c, d: liar } = stage;
      await stayGreen(stage, liar);
      // The put ends on the replies of one correct seat and the liar, while two seats have only locked it.
      world.wire.drops = (sent) =>
        [b.name, c.name].includes(sent.to) && (carries(sent, 'commit') || bringsUpToDate(sent));
      await db.put('colour', 'red');
      slowDown(world, [a], client);
      const read = valueIn(db, 'colour');
      await world.scope.sleep(100);
      heal(world);
      expect(await read, 'the colour').to.equal('red');
    }));

  it('counts the seats of one epoch', () =>
    databaseScene(
      async (stage) => {
        const { world, client: reader, db, key, a: removed, b: laggard, c, d: liar } = stage;
        await stayGreen(stage, liar);
        // Neither the reader nor the removed seat hears of the new epoch.
        const hidesEpoch = ({ from, to, name }: Envelope) =>
          to === reader.name ? name === 'chain' : to === removed.name && from !== reader.name;
        world.wire.drops = hidesEpoch;
        await replaceSeat(world, key, removed);
        world.wire.drops = (sent) => hidesEpoch(sent) || informs(laggard, sent);
        await (await databaseOf(world)).put('colour', 'red');
        slowDown(world, [c], reader);
        const read = valueIn(db, 'colour');
        await world.scope.sleep(100);
        heal(world);
        expect(await read, 'the colour').to.equal('red');
      },
      { nodes: 5 },
    ));

  it('ends in two round trips under constant writes', () => databaseScene(readUnderWrites, { scale: SCALE }));

  it('ends in two round trips when the nearest seat names a slot that never comes', () =>
    databaseScene(
      (stage) => {
        lieIn(stage.world, stage.a, readAtCall, (honest) => ({ ...honest, slot: 2 ** 40, outcome: Buffer.of(0) }));
        return readUnderWrites(stage);
      },
      { scale: SCALE },
    ));

  it('goes through agreement when its second question is not answered', () =>
    databaseScene(async (stage) => {
      const { world, db, b: unheard, c: laggard, d: liar } = stage;
      await stayGreen(stage, liar, (_, honest) => honest.slot);
      world.wire.drops = (sent) =>
        informs(laggard, sent) || (sent.name === readAtCall.name && sent.to === unheard.name);
      await db.put('colour', 'red');
      expect(await valueIn(db, 'colour').catch(({ code }) => code), 'the colour').to.equal('red');
    }));

  it('checks a large answer against the hash that the others gave', () =>
    databaseScene(async ({ world, db, d: liar }) => {
      const value = 'green'.repeat(LARGE_CONTENT_BYTES);
      await db.put('colour', value);
      const told = lieIn(world, liar, outcomeCall, (honest) => {
        const outcome = Buffer.from(honest!);
        outcome.write('brown', outcome.indexOf('green'));
        return outcome;
      });
      // Each read fetches from a seat chosen at random.
      for (let reads = 0; reads < 50 && told.lies === 0; reads++) {
        expect((await valueIn(db, 'colour'))?.replaceAll('green', ''), 'what is not green').to.equal('');
      }
      expect(told.lies).to.equal(1);
    }));

  it('scans all pages at the revision of the first', () =>
    databaseScene(async ({ db }) => {
      await fill(db, 1024);
      await db.put('row/last', 'green');
      const values: string[] = [];
      for await (const { value } of db.scan({ prefix: 'row/' })) {
        if (values.push(value.toString()) === 1) await db.put('row/last', 'red');
      }
      expect(values).to.have.length(1025);
      expect(values.at(-1), 'the last row').to.equal('green');
    }, ONE_SEAT));
});

describe('the proof of a row', () => {
  it("shows no other row's value and no session's result, and lets no value be guessed", () =>
    databaseScene(
      async ({ world, db }) => {
        const secret = Buffer.from('a secret value');
        await db.txn({
          success: [{ put: 'mine', value: 'green' }, { put: 'theirs', value: secret }, { get: 'theirs' }],
        });
        const answer = next(world, ({ name, message }) => name === proofCall.name && message.kind === 'result');
        const { proof } = await db.receipt('mine');
        const { path, salt } = proofCall.result.read((await answer).message['body'])!;
        const shown = Buffer.concat([Buffer.from(proof, 'base64'), ...path]);
        const hashOf = (value: Buffer) => fromHex(hashOfValue(world.checks.chain.notary, salt, value));
        expect(shown.includes('theirs') && shown.includes(hashOf(Buffer.from('green')))).to.equal(true);
        expect(shown.includes(secret), 'the secret is shown').to.equal(false);
        expect(shown.includes(hashOf(secret)), 'a guess is confirmed').to.equal(false);
      },
      { scale: SCALE },
    ));
});
