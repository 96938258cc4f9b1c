import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { changesOf } from '../../bin/database/history.ts';
import { MAX_TRANSACTION_BYTES } from '../../lib/base/limits.ts';
import { Running, expectFailure, jsonLines } from '../cluster/commands.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';

describe('databases on the command line', () => {
  let ring: TestRing;
  const running: Running[] = [];
  const cli = (words: string, input?: string | Uint8Array) => ring.cli(words.split(' '), { input });
  const output = async (words: string) => succeeded(await cli(words)).stdout;

  function start(words: string, ...more: string[]): Running {
    const command = new Running(['--ring', ring.clientFile, ...words.split(' '), ...more]);
    running.push(command);
    return command;
  }

  before(async () => (ring = await startRing()));
  afterEach(() => Promise.all(running.splice(0).map((command) => command.stop('SIGKILL'))));
  after(() => ring?.stop());

  it('puts, gets and deletes by revision, apart from the table', async () => {
    expect(await cli('put colour green --db one --if-revision 0')).to.include({ code: 0, stdout: '2\n', stderr: '' });
    expectFailure(await cli('put colour red --db one --if-revision 7'), 3, /at revision 2.*\n.*--db one/);
    await ring.client.database('one').put('colour', 'red');
    expect(await output('get colour --db one --revision 2')).to.equal('green');
    expect(jsonLines(await cli('--db one get colour --json'))).to.deep.equal([
      { key: 'colour', value: 'red', createRevision: 2, modRevision: 3, version: 2 },
    ]);
    expect(await ring.client.get('colour')).to.equal(undefined);
    expectFailure(await cli('delete colour --db one --if-revision 2'), 3, 'at revision 3');
    expect(await output('delete colour --db one')).to.equal('4\n');
    expectFailure(await cli('delete colour --db one'), 1, 'not found in database "one"');
    expect(await output('history colour --db one')).to.equal('4\t(deleted)\n3\tred\n2\tgreen\n');
  });

  it('keeps the exact bytes of keys and values, up to the limit', async () => {
    const value = noise(MAX_TRANSACTION_BYTES - 2);
    succeeded(await cli('put /wA= --key-base64 --db bytes', value));
    expect(succeeded(await cli('get /wA= --key-base64 --db bytes')).bytes.equals(value)).to.equal(true);
    expect(await output('list --db bytes')).to.equal('\\xff\\x00\n');
  });

  it('gets and deletes by prefix, and gets from the table too', async () => {
    const keys = ['a/1', 'a/2\n', 'b'];
    await ring.client.database('many').txn({ success: keys.map((put) => ({ put, value: 'x\ty' })) });
    await Promise.all(keys.map((key) => ring.client.put(key, 'x\ty')));
    const listing = 'a/1\tx\\ty\na/2\\n\tx\\ty\n';
    expect(await output('--prefix get a/')).to.equal(listing);
    expect(jsonLines(await cli('delete a/ --prefix --db many --json'))).to.deep.equal([{ revision: 3, deleted: 2 }]);
    expect(await output('get a/ --prefix --db many --revision 2')).to.equal(listing);
    expectFailure(await cli('get a/ --prefix --db many'), 1, 'no key starts with "a/"');
  });

  it('watches a key put with --ttl come and go, and leaves no lease behind a put that is refused', async () => {
    const watch = start('watch w/ --prefix --db brief --after-revision 0');
    expectFailure(await cli('put w/7 up --db brief --ttl 1h --if-revision 9'), 3, 'absent');
    expect(await ring.client.database('brief').info()).to.include({ leases: 0 });
    succeeded(await cli('put w/7 up --db brief --ttl 2s'));
    await watch.prints(/deleted/);
    await ring.client.database('brief').drop();
    expect(await watch.exited).to.equal(1);
    expect(watch.stdout).to.equal('2\tw/7\tup\n3\tw/7\t(deleted)\n');
    expect(watch.stderr).to.include('dropped');
  });

  it("follows a key's history through its deletes, as far as it is kept", async () => {
    const db = ring.client.database('past');
    for (const value of ['2', undefined, '4', '5', undefined, '7']) await (value ? db.put('k', value) : db.delete('k'));
    await db.put('other', '8');
    async function history(key = 'k'): Promise<string> {
      const changes: string[] = [];
      for await (const { revision, row } of changesOf(db, Buffer.from(key), { stretch: 2 }))
        changes.push(String(row?.value ?? -revision));
      return changes.join(' ');
    }
    expect([await history(), await history('never')]).to.deep.equal(['7 -6 5 4 -3 2', '']);
    await db.compact(5);
    expect(await history()).to.equal('7 -6 5');
    await db.compact(8);
    expect(await history()).to.equal('7');
  });

  it('runs a transaction, and exits with 3 if its comparison fails', async () => {
    const transaction = JSON.stringify({
      compare: [{ key: 'a', modRevision: 0 }],
      success: [{ get: 'a' }, { put: 'a', valueBase64: '/w==' }],
      failure: [{ range: { prefix: '' } }],
    });
    expect(jsonLines(succeeded(await cli('txn --db txn', transaction)))).to.deep.equal([
      { succeeded: true, revision: 2, results: [null, { revision: 2 }] },
    ]);
    const failed = await cli('txn --db txn', transaction);
    expectFailure(failed, 3, 'the comparison failed');
    const rows = [{ key: 'a', valueBase64: '/w==', createRevision: 2, modRevision: 2, version: 1 }];
    expect(jsonLines(failed)).to.deep.equal([
      { succeeded: false, revision: 2, results: [{ revision: 2, rows, count: 1, more: false }] },
    ]);
  });

  it('configures, compacts, lists, locates and drops', async () => {
    const db = ring.client.database('kept');
    for (const value of ['old', 'new']) await db.put('k', value);
    const [settings] = jsonLines(await cli('db configure kept --keep 50 --keep-for 30d --quota 1KiB --json'));
    expect(settings).to.include({ revision: 3, keys: 1, keep: 50, keepFor: 30 * 86_400_000, quota: 1024 });
    expectFailure(await cli('put big --db kept', noise(2000)), 6, /quota[^]*db configure/);
    succeeded(await cli('db compact kept 3'));
    expect(await output('db info kept')).to.match(/^compacted +3\n[^]*^keep-for +30d\n/m);
    expectFailure(await cli('get k --db kept --revision 2'), 1, 'compacted');
    const [{ seats }] = jsonLines(await cli('locate --db kept --json'));
    expect(seats.map(({ version }) => version))
      .to.have.length(4)
      .and.include(3);
    await ring.client.database('left').put('k', '');
    expect(await cli('db drop kept --json')).to.include({ code: 0, stdout: '{"revision":4}\n', stderr: '' });
    expect((await output('db list')).split('\n'))
      .to.include('left')
      .and.not.include('kept');
  });

  it('proves a row and an absence, and only as they were', async () => {
    await ring.client.database('deeds').put('house', 'ours');
    expect(await output('get house --db deeds --receipt house.json')).to.equal('ours');
    expect(await output('verify house.json')).to.match(/database +deeds\nrevision +2\nkey +house\nvalue +ours\n/);
    expectFailure(await cli('get boat --db deeds --receipt boat.json'), 1, 'proves its absence');
    expect(jsonLines(succeeded(await cli('verify boat.json --json')))).to.deep.equal([
      { ring: ring.client.id, database: 'deeds', revision: 2, key: 'boat', absent: true },
    ]);
    const receipt = JSON.parse(await readFile(join(ring.dir, 'house.json'), 'utf8'));
    await writeFile(join(ring.dir, 'forged.json'), JSON.stringify({ ...receipt, valueBase64: null }));
    expectFailure(await cli('verify forged.json'), 2, 'not valid');
  });

  it('refuses flags that make no sense together', async () => {
    const cases = {
      'put k v --ttl 5s': 'put --ttl needs --db',
      'put k v --db d --if-version 1': 'A database has --if-revision',
      'delete k --prefix': 'delete --prefix needs --db',
      'watch k --after-revision 1': 'The table has --after-version',
      'get k --db d --revision 1 --receipt r': 'cannot be used with',
      'get k --db=': 'not empty',
      'lock job --db d echo --json': 'the command goes after --',
    };
    for (const [words, why] of Object.entries(cases)) expectFailure(await cli(words), 2, why);
  });

  describe('lock', () => {
    const lock = (words: string, script: string) => start(`lock ${words} --db locks --`, 'sh', '-c', script);
    const queue = async (name: string) => (await ring.client.database('locks').range({ prefix: `${name}/` })).rows;

    it('waits its turn, gives the token, its stdin and its words as they are, and passes on the exit code', async () => {
      const first = await ring.client.database('locks').lock('turn');
      expectFailure(await cli('lock turn --db locks --timeout 2s -- echo ran'), 4, 'gave up waiting');
      const script = 'read line; echo "$RINGFORT_LOCK_TOKEN $line $0 $1"; exit 42';
      const second = start('lock turn --db locks --', 'sh', '-c', script, '$HOME;*', '--json');
      second.child.stdin.end('piped\n');
      const [token] = await until('it queues', async () => {
        const others = (await queue('turn')).filter(({ key }) => key !== first.key);
        return others.length === 1 && [others[0].createRevision];
      });
      expect(second.stdout).to.equal('');
      await first.release();
      expect(await second.exited).to.equal(42);
      expect(second).to.include({ stdout: `${token} piped $HOME;* --json\n`, stderr: '' });
      expect(await queue('turn')).to.deep.equal([]);
    });

    it('releases the lock if there is no such command', async () => {
      expectFailure(await cli('lock none --db locks --ttl 1h -- ./no-such-command'), 127, 'no such command');
      expect(await queue('none')).to.deep.equal([]);
    });

    it('passes signals on, and leaves the queue on one that comes while it waits', async () => {
      const holder = lock('signals --ttl 1h', 'trap "echo hup" HUP; echo up; while :; do sleep 1; done');
      await holder.prints(/up/);
      const waiter = lock('signals --ttl 1h', 'echo ran');
      await until('it queues', async () => (await queue('signals')).length === 2);
      expect([await waiter.stop('SIGINT'), waiter.stdout]).to.deep.equal([130, '']);
      holder.child.kill('SIGHUP');
      await holder.prints(/hup/);
      expect(await holder.stop('SIGTERM')).to.equal(143);
      expect(await queue('signals')).to.deep.equal([]);
    });

    // `exited` waits for stdout to close, so it shows that what the command started has ended too.
    it('ends the command and all it started when the lock is lost, by force if need be', async () => {
      const stubborn = 'trap "echo term; exit" TERM; (trap "" TERM; echo "$RINGFORT_LOCK_KEY"; sleep 600) & wait';
      const holder = lock('lost --kill-after 1s', stubborn);
      const [key] = await holder.prints(/lost\/\w+/);
      await ring.client.database('locks').delete(key);
      expect(await holder.exited).to.equal(4);
      expect(holder.stdout).to.include('term');
      expect(holder.stderr).to.include('lost the lock "lost"');
    });

    it('takes the command with it when it is killed', async () => {
      // The first signal that comes through shows that the start is complete.
      const holder = lock('killed', 'trap "echo got" WINCH; echo up; while :; do sleep 600 & wait; done');
      await until('signals reach it', () => holder.child.kill('SIGWINCH') && holder.stdout.includes('got'));
      expect(await holder.stop('SIGKILL')).to.equal(null);
    });

    if (process.platform === 'linux') {
      it('suspends the command with itself, and does not let it go on without the lock', async () => {
        const holder = lock('paused --ttl 3s', 'trap "echo got $$" WINCH; while :; do sleep 600 & wait; done');
        await until('signals reach it', () => holder.child.kill('SIGWINCH') && holder.stdout.includes('got'));
        const [pid] = await holder.prints(/\d+/);
        holder.child.kill('SIGTSTP');
        await until('it stands still', async () => /\) T /.test(await readFile(`/proc/${pid}/stat`, 'utf8')));
        await until('the lock runs out', async () => (await queue('paused')).length === 0);
        expect(await holder.stop('SIGCONT')).to.equal(4);
      });
    }
  });
});
