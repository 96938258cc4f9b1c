import { expect } from 'chai';
import { describeChanges, describeMargin, describeMembers } from '../../../bin/status/describe.ts';
import { short } from '../../../lib/base/bytes.ts';
import { percentDone } from '../../../lib/base/text.ts';
import type { Status } from '../../../lib/client/api.ts';
import { DOWN, idOf, statusOf } from '../dashboard/scripted.ts';

const changes = (before: Status, after: Status) => describeChanges(before, after).map(({ text }) => text);
const node = (index: number) => `Node ${short(idOf(index))}`;

describe('a status in words', () => {
  it('says how many more failures the weakest range can take', () => {
    expect([2, 1, 0, -1, -2].map((margin) => describeMargin(statusOf(7, {}, { margin })).text)).to.deep.equal([
      'The weakest range can take 2 more failures.',
      'The weakest range can take 1 more failure.',
      'The weakest range can take no more failures.',
      'The weakest range has no quorum: it needs 1 more ready seat.',
      'The weakest range has no quorum: it needs 2 more ready seats.',
    ]);
  });

  it('counts the nodes that are up, and those that are not simply ready', () => {
    expect(describeMembers(statusOf())).to.equal('All 5 nodes are up. The ring is settled.');
    expect(describeMembers(statusOf(5, { 0: DOWN, 1: { state: 'catching-up' }, 2: { caughtLying: true } }))).to.equal(
      '4 of 5 nodes are up (1 catching up, 1 caught lying). The ring has not settled.',
    );
  });

  it('keeps a claimed progress between 0 and 100, and says 100 only when it is done', () => {
    expect([-3, NaN, 0.5, 0.999, 1, Infinity].map((done) => percentDone({ done }))).to.deep.equal([
      0, 0, 50, 99, 100, 100,
    ]);
  });

  it('tells the story of a crash and a recovery', () => {
    const crashed = statusOf(5, { 2: { ...DOWN, address: null } }, { margin: 0 });
    const back = statusOf(5, { 2: { state: 'catching-up' } }, { margin: 0 });
    expect(changes(statusOf(), crashed)).to.deep.equal([
      `${node(2)} is down.`,
      'The weakest range can take no more failures.',
    ]);
    expect(changes(crashed, back)).to.deep.equal([`${node(2)} is back, and catching up.`]);
    expect(changes(back, statusOf())).to.deep.equal([
      `${node(2)} is ready.`,
      'The weakest range can take 1 more failure.',
      'The ring has settled.',
    ]);
  });

  it('tells of joins, departures and moves', () => {
    const grown = statusOf(6, { 5: { state: 'taking-over' } }, { epoch: 1 });
    expect(changes(statusOf(), grown)).to.deep.equal([
      'Epoch 1 began.',
      `${node(5)} joined the ring.`,
      `${node(5)} is taking over.`,
    ]);
    expect(changes(statusOf(), statusOf(4, { 0: { address: 'ws://elsewhere:1' } }))).to.deep.equal([
      `${node(0)} moved to ws://elsewhere:1.`,
      `${node(4)} is no longer a member.`,
    ]);
  });

  it('tells of a lie once, and never of progress', () => {
    const at = (done: number) =>
      statusOf(5, { 1: { caughtLying: true, replicas: done, progress: { done, fetched: 1 } } });
    expect(changes(statusOf(), at(0))).to.deep.equal([`${node(1)} was caught lying: it signed two conflicting votes.`]);
    expect(changes(at(0), at(1))).to.deep.equal([]);
  });
});
