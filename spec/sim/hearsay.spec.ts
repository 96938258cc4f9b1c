import { expect } from 'chai';
import { LARGE_CONTENT_BYTES } from '../../lib/base/limits.ts';
import { floorCall } from '../../lib/protocol/floors.ts';
import { outcomeCall } from '../../lib/protocol/reads.ts';
import { KEY, heal, putUnheard, scene, slowDown } from './stage.ts';

describe("a client does not take one seat's word", () => {
  it('for the large value that a quorum gave in brief', () =>
    scene(async ({ world, client, d: liar }) => {
      const value = 'green'.repeat(LARGE_CONTENT_BYTES);
      await client.put(KEY, value);
      let hasLied = false;
      world.wire.drops = ({ from, to, name }) =>
        name === outcomeCall.name && to === client.name && from !== liar.name && !hasLied;
      world.wire.forgers.set(liar.name, ({ name, message }) => {
        if (name !== outcomeCall.name || message.kind !== 'result') return [message];
        const outcome = Buffer.from(outcomeCall.result.read(message.body)!);
        outcome.write('brown', outcome.indexOf('green'));
        hasLied = true;
        return [{ ...message, body: outcomeCall.result.write(outcome) }];
      });
      expect(await client.get(KEY)).to.deep.equal({ type: 'found', value, version: 1 });
      expect(hasLied).to.equal(true);
    }));

  it('that its put has never run', () =>
    scene(async ({ world, client, a, d: liar }) => {
      const { putting } = await putUnheard(world, client);
      expect(await world.connect().put(KEY, 'red')).to.include({ version: 2 });
      let hasLied = false;
      world.wire.forgers.set(liar.name, ({ name, message }) => {
        if (name !== floorCall.name || message.kind !== 'result') return [message];
        const { now } = floorCall.result.read(message.body);
        hasLied = true;
        return [{ ...message, body: floorCall.result.write({ now, atOpening: now }) }];
      });
      slowDown(world, [a], client);
      heal(world);
      expect(await putting).to.have.property('type', 'unknown');
      expect(hasLied).to.equal(true);
    }));
});
