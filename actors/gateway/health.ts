/** Whether the ring answers: a read of the database takes a quorum of its seats, as an update does. */
import { messageOf } from '../../lib/base/errors.ts';
import type { Database } from '../../lib/client/database/api.ts';
import type { Witness } from './calls.ts';
import { isError } from './etcd/errors.ts';

const CHECK_EVERY_MS = 5000;
/** Whoever asks has little patience. */
const LONGEST_CHECK_MS = 3000;

export class Health {
  isUp = true;
  /** The latest that a check has seen. */
  revision = 0;
  private readonly db: Database;
  private readonly timeout: number;
  private readonly witness: Witness;
  private readonly ticker = setInterval(() => void this.check(), CHECK_EVERY_MS).unref();
  private checking: Promise<string | undefined> | undefined;
  private isStopped = false;

  constructor(db: Database, timeout: number, witness: Witness) {
    this.db = db;
    this.timeout = Math.min(timeout, LONGEST_CHECK_MS);
    this.witness = witness;
  }

  /** Resolves with what is wrong, if anything. Those who ask together share one read. */
  check(): Promise<string | undefined> {
    if (this.isStopped) return Promise.resolve('the gateway is stopping');
    return (this.checking ??= this.read().finally(() => (this.checking = undefined)));
  }

  stop(): void {
    this.isStopped = true;
    clearInterval(this.ticker);
  }

  private async read(): Promise<string | undefined> {
    const { log } = this.witness;
    try {
      this.revision = (await this.db.info({ timeout: this.timeout })).revision;
      if (!this.isUp) log.info('gateway.ring_back', {}, 'The ring answers again');
      this.isUp = true;
      return undefined;
    } catch (error) {
      const reason = messageOf(error);
      if (this.isStopped) return reason;
      if (this.isUp) log.warn('gateway.ring_lost', { reason }, 'The ring does not answer');
      if (isError(error, 'CLOSED')) this.witness.failed(error);
      this.isUp = false;
      return reason;
    }
  }
}
