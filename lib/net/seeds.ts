/** Finds the ring from nothing but URLs: the seeds, then the addresses that we remember. */
import type { Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_SEED_DIALS } from '../base/limits.ts';
import type { Host, Scope } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import type { AddressBook } from './address-book.ts';
import { unavailable } from './calls.ts';
import type { Pool } from './pool.ts';
import { Rebuff } from './rebuff.ts';

const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 1000;
const WIDEN_GAP_MS = 1000;
const URLS_NAMED = 5;

interface Parts {
  host: Host;
  pool: Pool;
  book: AddressBook;
  urls: readonly string[];
  ownUrl: string | undefined;
}

export class Seeds {
  /** Fires when a link to a node opens, and at the end of each round. */
  readonly progressed = new Signal();
  /** How often every URL has been tried, or a link has made the rest needless. */
  rounds = 0;
  private readonly scope: Scope;
  private readonly parts: Parts;
  private readonly failures = new Map<string, RingfortError>();
  /** The node that last answered at each seed. */
  private readonly answeredAt = new Map<string, Hex>();
  private seeking = false;
  private widenAt = 0;
  private widened = 0;

  constructor(scope: Scope, parts: Parts) {
    this.scope = scope;
    this.parts = parts;
  }

  isLinked(): boolean {
    for (const { isNode, retired } of this.parts.pool.channels.values()) if (isNode && !retired) return true;
    return false;
  }

  /** Keeps dialling for as long as no node is linked. */
  seek(): void {
    if (this.seeking || !this.scope.alive || this.isLinked()) return;
    this.seeking = true;
    this.scope.run(async () => {
      for (let pause = FIRST_RETRY_MS; !this.isLinked(); pause = Math.min(2 * pause, LAST_RETRY_MS)) {
        await this.dialAll();
        this.rounds++;
        this.progressed.emit();
        await this.scope.sleep((pause * (1 + this.parts.host.random.fraction())) / 2);
      }
      this.seeking = false;
    });
  }

  /** Dials a few more, in turn. The nodes that we are linked to may be cut off from the rest, or lying. */
  widen(): void {
    const { host, pool, urls } = this.parts;
    if (this.seeking || host.clock.elapsed() < this.widenAt) return;
    this.widenAt = host.clock.elapsed() + WIDEN_GAP_MS;
    const linked = new Set(pool.nodeLinks().map((link) => link.peer.address?.url));
    for (let count = Math.min(MAX_SEED_DIALS, urls.length); count > 0; count--) {
      const url = urls[this.widened++ % urls.length] as string;
      if (!linked.has(url) && !this.isSpent(url)) this.scope.run(() => this.dial(url));
    }
  }

  /** Why no link has opened. */
  explain(): RingfortError {
    const refusal = [...this.failures.values()].find(({ code }) => code === 'DENIED' || code === 'WRONG_RING');
    if (refusal) return refusal;
    const rebuff = [...this.failures.values()].find((failure) => failure instanceof Rebuff);
    if (rebuff) return rebuff;
    const urls = this.candidates();
    if (urls.length === 0) return unavailable('no address of the ring is known: name a running node with --seed URL');
    const more = urls.length > URLS_NAMED ? ` and ${urls.length - URLS_NAMED} more` : '';
    const [cause] = this.failures.values();
    return new RingfortError(
      'UNAVAILABLE',
      `no node answered at ${urls.slice(0, URLS_NAMED).join(', ')}${more}${cause ? ` (${cause.message})` : ''}: ` +
        'start the ring, or if it has moved, name a running node with --seed URL',
      { cause },
    );
  }

  /** Whether dialling `url` could give nothing new: it is ours, or another name of a node that is linked. */
  private isSpent(url: string): boolean {
    const id = this.answeredAt.get(url);
    return url === this.parts.ownUrl || (id !== undefined && this.parts.pool.linkTo(id) !== undefined);
  }

  private candidates(): string[] {
    const { urls, book, ownUrl } = this.parts;
    return [...new Set([...urls, ...book.urls()])].filter((url) => url !== ownUrl);
  }

  private async dialAll(): Promise<void> {
    const urls = this.candidates();
    const current = new Set(urls);
    for (const url of this.failures.keys()) if (!current.has(url)) this.failures.delete(url);
    const work = async (): Promise<void> => {
      for (let url = urls.shift(); url !== undefined; url = this.isLinked() ? undefined : urls.shift()) {
        await this.dial(url);
      }
    };
    await Promise.all(Array.from({ length: MAX_SEED_DIALS }, work));
  }

  private async dial(url: string): Promise<void> {
    const outcome = await this.parts.pool.dial(url);
    if (outcome instanceof RingfortError) this.failures.set(url, outcome);
    else {
      this.failures.delete(url);
      if (this.parts.urls.includes(url)) this.answeredAt.set(url, outcome.peer.id);
    }
  }
}
