import { expect } from 'chai';
import { screenLines, statusText } from '../../../bin/status/status-text.ts';
import { short } from '../../../lib/base/bytes.ts';
import { DOWN, databaseOf, idOf, statusOf } from '../dashboard/scripted.ts';

describe('a status on the terminal', () => {
  it('is a table and three sentences', () => {
    const changed = {
      1: { state: 'catching-up', progress: { done: 0.6, fetched: 720 } },
      3: { ...DOWN, address: null },
    } as const;
    expect(statusText(statusOf(4, changed, { margin: -1, epoch: 2 })).split('\n')).to.deep.equal([
      'NODE      POSITION  ADDRESS              REPLICAS  STATE',
      '8f1b6146  00000000  ws://127.0.0.1:7400  1,200     ready',
      'db4eb995  40000000  ws://127.0.0.1:7401  1,201     catching up (60%, 720 items fetched)',
      '8cee2a50  80000000  ws://127.0.0.1:7402  1,202     ready',
      'bac8ced7  c0000000  unknown              -         down',
      '',
      'Epoch 2. Each key has 4 seats, of which 1 may be faulty.',
      '3 of 4 nodes are up (1 catching up). The ring has not settled.',
      'The weakest range has no quorum: it needs 1 more ready seat.',
    ]);
  });

  it('names a node whose code gives other results', () => {
    const text = statusText(statusOf(4, { 1: { differingServices: ['bank', 'a\nb'] } }));
    expect(text).to.include('\nNode db4eb995 has code that gives other results for the services bank, a\\nb.\n');
  });

  it('does not let a node steer the terminal or forge a line', () => {
    const text = statusText(statusOf(4, { 0: { address: 'ws://a\x1b[2J\n\x9b\u202eb' } }));
    expect(text).to.include('ws://a\\u001b[2J\\n\\u009b\\u202eb');
    expect(text.split('\n')).to.have.length(9);
  });

  it('shows databases and their copies, with the names as text', () => {
    const name = `\x1b[2J\n${'n'.repeat(1000)}`;
    const databases = [databaseOf('config'), databaseOf(name)];
    const copies = [{ database: name, done: 0.4, bytes: 2048 }];
    const status = statusOf(4, { 1: { copies } }, { databases, moreDatabases: true });
    const shown = `\\u001b[2J\\n${'n'.repeat(36)}…`;
    expect(statusText(status).replaceAll(/ {2,}/g, '|').split('\n').slice(6, 12)).to.deep.equal([
      'DATABASE|REVISION|KEYS|SIZE|QUOTA USED',
      'config|12,345|1,000|3.0 MiB|50% of 4.0 MiB',
      `${shown}|12,345|1,000|3.0 MiB|50% of 4.0 MiB`,
      'These are the largest; "ringfort db list" names them all.',
      '',
      `Node db4eb995 is copying database ${shown}: 40%, 2.0 KiB fetched.`,
    ]);
    const many = statusOf(4, {}, { databases: Array(64).fill(databaseOf('config')) });
    const lines = screenLines({ status: many, failure: undefined, changes: [] }, ['an event'], 23);
    expect(lines).to.have.length(23);
    expect(lines.slice(-3).join()).to.match(/^These are the largest.*,,an event$/);
  });

  it('fits 50 nodes on a screen of any height, with those in trouble first', () => {
    const sighting = { status: statusOf(50, { 47: DOWN }), failure: undefined, changes: [] };
    const lines = screenLines(sighting, ['an event'], 23);
    expect(lines).to.have.length(23);
    expect(lines[5])
      .to.include(short(idOf(47)))
      .and.include('down');
    expect(lines.slice(-3)).to.deep.equal(['and 35 more', '', 'an event']);
    for (let rows = 1; rows < 60; rows++)
      expect(screenLines(sighting, ['an event'], rows).length).to.be.within(1, rows);
  });

  it('marks the table as old while the ring does not answer', () => {
    const lines = screenLines({ status: statusOf(), failure: new Error('no\x07node'), changes: [] }, [], 23);
    expect(lines.slice(0, 2)).to.deep.equal(['The ring does not answer. no\\u0007node', 'Its last known state:']);
  });

  it('says why a node is down, as text', () => {
    const reason = 'cannot reach ws://127.0.0.1:7401: its TLS certificate has expired\x1b[2J';
    const text = statusText(statusOf(4, { 1: { ...DOWN, reason } }));
    expect(text).to.include(`Node ${idOf(1).slice(0, 8)} is down: its TLS certificate has expired`);
    expect(text).to.not.include('\x1b');
  });
});
