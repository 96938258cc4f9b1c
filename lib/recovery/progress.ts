import { short, type Hex } from '../base/bytes.ts';
import type { Host } from '../base/ports.ts';
import { percentDone, plural } from '../base/text.ts';

const REPORT_GAP_MS = 2000;
const WORDS = {
  take_over: { doing: 'Taking over', done: 'Took over' },
  catch_up: { doing: 'Catching up', done: 'Caught up' },
};

/** One spell of recovery, for the log, the metrics and `status`. */
export class Progress {
  /** From 0 to 1. */
  done = 0;
  fetched = 0;
  private readonly host: Host;
  private readonly phase: keyof typeof WORDS;
  private readonly bySource = new Map<Hex, number>();
  private readonly began: number;
  private reportedAt: number;

  constructor(host: Host, phase: keyof typeof WORDS) {
    this.host = host;
    this.phase = phase;
    this.began = this.reportedAt = host.clock.elapsed();
  }

  add(from: Hex, items: number): void {
    if (items === 0) return;
    const { clock, log, meter } = this.host;
    this.fetched += items;
    this.bySource.set(from, (this.bySource.get(from) ?? 0) + items);
    meter.count('recovered_items', this.phase, items);
    if (clock.elapsed() - this.reportedAt < REPORT_GAP_MS) return;
    this.reportedAt = clock.elapsed();
    const { done, fetched } = this;
    const text = `${WORDS[this.phase].doing}: ${percentDone(this)}%, ${plural(fetched, 'item')} so far`;
    log.info(`recovery.${this.phase}.progress`, { done, fetched }, text);
  }

  finish(): void {
    const { clock, log, meter } = this.host;
    const ms = Math.round(clock.elapsed() - this.began);
    const sources = [...this.bySource].map(([id, items]) => `${items} from ${short(id)}`).join(', ');
    const what = this.fetched === 0 ? 'nothing was missing' : `${plural(this.fetched, 'item')} (${sources})`;
    const fields = { fetched: this.fetched, from: Object.fromEntries(this.bySource), ms };
    meter.time('recovery', ms, this.phase);
    log.info(`recovery.${this.phase}.done`, fields, `${WORDS[this.phase].done} in ${ms} ms: ${what}`);
  }
}

/** What recovery is doing now. It outlives the recovery actor's crashes. */
export interface Recovering {
  takeOver: Progress | undefined;
  /** The catch-up that readiness waits for, if one is due. */
  catchUp: Progress | undefined;
}
