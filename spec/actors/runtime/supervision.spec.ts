import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { startSystem, type System } from '../../../actors/runtime/supervision.ts';
import { MAX_RESTARTS, RESTART_WINDOW_MS } from '../../../lib/base/limits.ts';
import type { Scope } from '../../../lib/base/ports.ts';
import { until } from '../../support/until.ts';
import { retime, watchedHost } from '../../support/watched-host.ts';

const boom = (): never => {
  throw new Error('boom');
};

describe('supervision', () => {
  let watched: ReturnType<typeof watchedHost>;
  let system: System;
  let failures: Error[];
  let restoreTimers = () => {};

  beforeEach(() => {
    watched = watchedHost();
    failures = [];
    system = startSystem(watched.host, (error) => failures.push(error));
  });

  afterEach(() => {
    restoreTimers();
    system.stop();
  });

  it('starts an actor at once, and hands it the messages of a turn together and in order', async () => {
    const batches: number[][] = [];
    let started = false;
    const mailbox = system.root.spawn<number>('echo', () => {
      started = true;
      return (messages) => {
        batches.push(messages);
        if (batches.length === 1) mailbox.send(4);
      };
    });
    for (const message of [1, 2, 3]) mailbox.send(message);
    expect([started, batches]).to.deep.equal([true, []]);
    await until('both batches arrive', () => batches.length === 2);
    expect(batches).to.deep.equal([[1, 2, 3], [4]]);
  });

  const ways: Record<string, (scope: Scope) => (() => void) | void> = {
    'its start': boom,
    'a message': () => boom,
    'a timer': (scope) => void scope.after(1, boom),
    'a soon callback': (scope) => scope.soon(boom),
    'a task, at once': (scope) => scope.run(boom),
    'a task, later': (scope) => scope.run(() => scope.sleep(1).then(boom)),
  };
  for (const [way, fail] of Object.entries(ways)) {
    it(`restarts an actor that throws in ${way}, with a new scope`, async () => {
      const lives: Scope[] = [];
      system.root.spawn<string>('shaky', (scope) => (lives.push(scope) === 1 ? fail(scope) : undefined)).send('go');
      await until('it restarts', () => lives.length === 2);
      expect(lives.map(({ alive }) => alive)).to.deep.equal([false, true]);
      expect(watched.logged('actor.crashed').map(({ kind, err }) => [kind, err.message])).to.eql([['shaky', 'boom']]);
      expect(watched.logged('actor.restarted')).to.have.length(1);
      expect(watched.counts).to.deep.equal({ 'actor_restarts.shaky': 1 });
    });
  }

  it('delivers to the next life what was waiting at a crash or sent during the back-off', async () => {
    const got: string[] = [];
    let lives = 0;
    const mailbox = system.root.spawn<string>('keeper', () => {
      const life = ++lives;
      return (messages) => got.push(...messages.map((message) => `${life}:${message}`));
    });
    mailbox.send('before');
    expect(system.crash('keeper')).to.equal(1);
    await nextTurn();
    mailbox.send('during');
    await until('both arrive', () => got.length === 2);
    expect(got).to.deep.equal(['2:before', '2:during']);
  });

  it('does not hand over again the batch that crashed it', async () => {
    const got: string[] = [];
    const mailbox = system.root.spawn<string>('picky', () => (messages) => {
      got.push(...messages);
      if (!messages.includes('poison')) return;
      mailbox.send('next');
      boom();
    });
    mailbox.send('poison');
    await until('the next one arrives', () => got.includes('next'));
    expect(got).to.deep.equal(['poison', 'next']);
  });

  it('ends a life by stopping its children, then cleaning up from the latest, even if one throws', async () => {
    const ended: string[] = [];
    const parent = system.root.spawn('parent', (scope) => {
      scope.onStop(() => ended.push('first'));
      scope.onStop(boom);
      scope.onStop(() => ended.push('cancelled'))();
      scope.onStop(() => ended.push('last'));
      scope.spawn('child', (inner) => void inner.onStop(() => ended.push('child')));
      scope.soon(() => ended.push('soon'));
      scope.after(1, () => ended.push('timer'));
      void scope.sleep(1).then(() => ended.push('sleep'));
    });
    parent.stop();
    await system.root.sleep(5);
    expect(ended).to.deep.equal(['child', 'last', 'first']);
    expect(watched.logged('actor.clean_up_failed')).to.have.length(1);
  });

  it('lets an actor stop itself as it starts, after which its scope does nothing', async () => {
    const seen: string[] = [];
    const mailbox = system.root.spawn<string>('brief', (scope) => {
      scope.stop();
      scope.run(async () => void seen.push('task'));
      scope.spawn('child', () => void seen.push('child'));
      scope.onStop(() => seen.push('clean-up'));
      return (messages) => seen.push(...messages);
    });
    mailbox.send('message');
    await system.root.sleep(5);
    expect(seen).to.deep.equal(['clean-up']);
  });

  it('keeps an earlier life from stopping or crashing the one that replaced it', async () => {
    const lives: Scope[] = [];
    let failLate = (_error: Error) => {};
    system.root.spawn('twice', (scope) => {
      if (lives.push(scope) === 1) scope.run(() => new Promise((_, reject) => (failLate = reject)));
    });
    system.crash('twice');
    await until('it restarts', () => lives.length === 2);
    lives[0].stop();
    failLate(new Error('late'));
    await nextTurn();
    expect(lives[1].alive).to.equal(true);
  });

  it('does not restart an actor that was stopped during its back-off', async () => {
    let lives = 0;
    const mailbox = system.root.spawn('gone', () => {
      lives++;
    });
    system.crash('gone');
    await nextTurn();
    mailbox.stop();
    await system.root.sleep(30);
    expect(lives).to.equal(1);
  });

  it("gives a new actor none of a stopped one's messages, and supervises it afresh", async () => {
    const got: string[] = [];
    const listen = (name: string) =>
      system.root.spawn<string>(name, () => (messages) => got.push(`${name}:${messages.join()}`));
    const first = listen('first');
    first.send('early');
    first.stop();
    listen('second').send('own');
    first.send('late');
    first.stop();
    system.crash('second');
    listen('third').send('own');
    await until('both are served', () => got.length === 2);
    expect(got).to.deep.equal(['third:own', 'second:own']);
  });

  it('backs off for longer each time, then fails the parent, and at the root gives up', async () => {
    const delays: number[] = [];
    restoreTimers = retime((ms) => (delays.push(ms), 0));
    let [parents, children] = [0, 0];
    system.root.spawn('parent', (scope) => {
      parents++;
      scope.spawn('child', () => (children++, boom()));
    });
    await until('the system gives up', () => failures.length > 0);
    const backOffs = delays.filter((ms) => ms <= 1000).slice(0, MAX_RESTARTS);
    expect(backOffs).to.deep.equal([5, 10, 20, 40, 80, 160, 320, 640, 1000, 1000]);
    expect([parents, children]).to.deep.equal([MAX_RESTARTS + 1, (MAX_RESTARTS + 1) ** 2]);
    expect(failures.map(({ message }) => message)).to.deep.equal([
      'the parent actor keeps crashing: the child actor keeps crashing: boom',
    ]);
    expect(system.root.alive).to.equal(false);
  });

  it('forgives crashes that are further apart than the window', async () => {
    let [now, lives] = [0, 0];
    watched.host.clock.elapsed = () => (now += RESTART_WINDOW_MS);
    system.root.spawn('rare', () => (++lives <= 2 * MAX_RESTARTS ? boom() : undefined));
    await until('it settles', () => lives > 2 * MAX_RESTARTS);
    expect(failures).to.deep.equal([]);
  });

  it('crashes every actor of a kind, wherever it is, and no other', async () => {
    const starts = { leaf: 0, branch: 0 };
    for (let branch = 0; branch < 2; branch++) {
      system.root.spawn('branch', (scope) => {
        starts.branch++;
        for (let leaf = 0; leaf < 3; leaf++)
          scope.spawn('leaf', () => {
            starts.leaf++;
          });
      });
    }
    expect([system.crash('leaf'), system.crash('leaf'), system.crash('unknown')]).to.deep.equal([6, 0, 0]);
    await until('they restart', () => starts.leaf === 12);
    expect(starts.branch).to.equal(2);
  });

  it('runs soon callbacks after the messages of the turn, and those that they add in the same turn', async () => {
    const order: string[] = [];
    const mailbox = system.root.spawn<string>('reader', () => (messages) => order.push(...messages));
    system.root.soon(() => {
      order.push('sign');
      setImmediate(() => order.push('next turn'));
      system.root.soon(() => order.push('frame'));
    });
    mailbox.send('message');
    await until('all have run', () => order.length === 4);
    expect(order).to.deep.equal(['message', 'sign', 'frame', 'next turn']);
  });

  it('lets timers run beside an endless chain of soon callbacks', async () => {
    let steps = 0;
    const step = () => (steps++, system.root.soon(step));
    step();
    await system.root.sleep(2);
    await until('the chain has gone on', () => steps > 10);
    expect(system.root.alive).to.equal(true);
  });

  it('leaves no timer behind when it stops', async () => {
    const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
    restoreTimers = retime(() => 60_000);
    system.root.spawn('sleeper', (scope) => void scope.after(Infinity, boom));
    system.root.spawn('crashed', boom);
    await nextTurn();
    const before = timers();
    system.stop();
    expect(timers()).to.equal(before - 2);
  });
});
