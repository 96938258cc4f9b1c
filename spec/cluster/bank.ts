/** What users keep doing to one database while its seats suffer. None of it may fail. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import type { Ring } from '../../lib/client/api.ts';
import type { Database, Lock, Row } from '../../lib/client/database/api.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';
import { dice, keysOf } from './load.ts';
import { Pace } from './pace.ts';

const ACCOUNTS = keysOf('account/a', 8);
const TOTAL = 100 * ACCOUNTS.length;
const BUSY = { start: 'account/', end: 'vault/' };
const REST_PER_WORK = 8;

const numberIn = (row: Row | undefined) => Number(String(row?.value ?? 0));
const sumOf = (rows: Iterable<Row>) =>
  [...rows].reduce((sum, row) => (ACCOUNTS.includes(row.key) ? sum + numberIn(row) : sum), 0);
const shown = (row: Row | undefined) => row && `${row.key}@${row.modRevision}=${String(row.value)}`;

/** Tellers move money between accounts, an auditor adds it up, rivals take turns at a lock, and a watch sees it all. */
export class Bank {
  /** The highest that any client has been told of. */
  private revision = 0;
  private watched = 0;
  /** The rows by the watch's account. */
  private readonly mirror = new Map<string, Row>();
  private readonly transfers: number[] = [];
  private readonly holders = new Set<Lock>();
  private token = 0;
  private readonly vault: string[] = [];
  private readonly paces: Pace[] = [];
  private readonly loops: Promise<void>[] = [];
  private readonly ending = new AbortController();
  private isOpen = true;
  private error: unknown;

  private constructor(private readonly db: Database) {}

  /** The vault has rows that never change. At 5 MiB, it lies in a checkpoint whose steps are no longer kept. */
  static async open(connect: () => Promise<Ring>, vaultMiB = 0): Promise<Bank> {
    const dbs = await Promise.all([0, 1, 2].map(async () => (await connect()).database('bank')));
    const bank = new Bank(dbs[2]);
    for (let part = 0; part < vaultMiB; part++) await bank.fillVault(part);
    const { revision } = await bank.db.txn({ success: ACCOUNTS.map((key) => ({ put: key, value: '100' })) });
    bank.run(bank.watch(revision - 1));
    bank.repeat(() => bank.audit());
    for (const [at, db] of dbs.slice(0, 2).entries()) {
      const roll = dice(at + 1);
      bank.transfers.push(0);
      bank.repeat(() => bank.transfer(db, at, roll));
      bank.repeat(() => bank.takeTurn(db));
    }
    return bank;
  }

  /** Waits until everyone has begun and ended that many more steps, and the watch has seen them. */
  async progress(steps = 2): Promise<void> {
    for (const pace of this.paces) pace.demand(steps);
    await this.waitUntil('everyone has done the steps', () => this.paces.every(({ isDone }) => isDone));
    const { revision } = this;
    await this.waitUntil(`the watch has revision ${revision}`, () => this.watched >= revision);
  }

  /** Ends the work. Each transfer must have counted once, and the watch's account must be the database's. */
  async close(): Promise<void> {
    this.isOpen = false;
    for (const pace of this.paces) pace.neverRest();
    await Promise.all(this.loops.slice(1));
    const { rows, revision } = await this.db.range(BUSY);
    await this.waitUntil(`the watch has revision ${revision}`, () => this.watched >= revision);
    this.ending.abort();
    expect([...this.mirror.values()].map(shown)).to.have.members(rows.map(shown));
    expect(this.transfers.map((_, at) => numberIn(this.mirror.get(`tally/${at}`)))).to.deep.equal(this.transfers);
    await this.expectVaultWhole();
  }

  async expectVaultWhole(): Promise<void> {
    const found: string[] = [];
    for await (const { key, value } of this.db.scan({ prefix: 'vault/' })) {
      expect(contentOf(found.length).equals(value), key).to.equal(true);
      found.push(key);
    }
    expect(found).to.deep.equal(this.vault);
  }

  private async fillVault(part: number): Promise<void> {
    const success = Array.from({ length: 128 }, (_, at) => {
      const number = 128 * part + at;
      return { put: `vault/${String(number).padStart(5, '0')}`, value: contentOf(number) };
    });
    await this.db.txn({ success });
    this.vault.push(...success.map(({ put }) => put));
  }

  private run(loop: Promise<void>): void {
    this.loops.push(loop.catch((error) => void (this.error ??= error)));
  }

  private repeat(step: () => Promise<void>): void {
    const pace = new Pace(REST_PER_WORK);
    const loop = async () => {
      while (this.isOpen) {
        await step();
        await pace.rest();
      }
    };
    this.paces.push(pace);
    this.run(loop());
  }

  private async waitUntil(what: string, isSo: () => boolean): Promise<void> {
    await until(what, () => this.error !== undefined || isSo(), { every: 10 });
    if (this.error !== undefined) throw this.error;
  }

  private async transfer(db: Database, teller: number, roll: (sides: number) => number): Promise<void> {
    const first = roll(ACCOUNTS.length);
    const [from, to] = [first, first + 1 + roll(ACCOUNTS.length - 1)].map((at) => ACCOUNTS[at % ACCOUNTS.length]);
    const [amount, tally] = [1 + roll(50), `tally/${teller}`];
    await db.transact(async (tx) => {
      const [debit, credit, count] = (await Promise.all([from, to, tally].map((key) => tx.get(key)))).map(numberIn);
      expect(count, `the transfers of teller ${teller}`).to.equal(this.transfers[teller]);
      tx.put(from, String(debit - amount));
      tx.put(to, String(credit + amount));
      tx.put(tally, String(count + 1));
    });
    this.transfers[teller]++;
  }

  private async audit(): Promise<void> {
    const least = Math.max(this.revision, this.watched);
    const { rows, revision } = await this.db.range({ prefix: 'account/' });
    expect(revision, 'the revision of a read').to.be.at.least(least);
    expect(sumOf(rows), `the sum that was read at revision ${revision}`).to.equal(TOTAL);
    this.revision = Math.max(this.revision, revision);
  }

  /** A holder whose signal has aborted, as in an outage, knows that it is none. */
  private async takeTurn(db: Database): Promise<void> {
    const lock = await db.lock('turn');
    const { key, token } = lock;
    const others = [...this.holders].filter(({ signal }) => !signal.aborted);
    expect(
      others.map((other) => other.token),
      `who else holds the lock with ${token}`,
    ).to.be.empty;
    expect(token, 'the token of a later holder').to.be.above(this.token);
    this.token = token;
    this.holders.add(lock);
    const success = [{ put: 'token', value: String(token) }];
    const { succeeded, revision } = await db.txn({ compare: [{ key, createRevision: token }], success });
    expect(succeeded || lock.signal.aborted, 'a holder can write under its token').to.equal(true);
    this.revision = Math.max(this.revision, revision);
    await sleep(5);
    this.holders.delete(lock);
    await lock.release();
  }

  /** Every revision touches the span, so none may be missing. */
  private async watch(afterRevision: number): Promise<void> {
    const { mirror } = this;
    this.watched = afterRevision;
    for await (const { revision, events } of this.db.watch(BUSY, { afterRevision, signal: this.ending.signal })) {
      expect(revision, 'the next revision of the watch').to.equal(this.watched + 1);
      for (const { key, row, previous } of events) {
        expect(shown(previous), `what ${key} was before revision ${revision}`).to.equal(shown(mirror.get(key)));
        if (row) mirror.set(key, row);
        else mirror.delete(key);
      }
      expect(sumOf(mirror.values()), `the sum that was watched at revision ${revision}`).to.equal(TOTAL);
      this.watched = revision;
    }
  }
}

/** Small ones lie in the tree's pages, and large ones outside them. */
function contentOf(number: number): Buffer {
  return Buffer.from(noise(number % 4 === 0 ? 32 * 1024 : 200, number));
}
