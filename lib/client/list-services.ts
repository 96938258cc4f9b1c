/** Listing the users' services. Any writer can make them up, so there may be any number. */
import type { Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_REPORTED_SERVICES } from '../base/limits.ts';
import { mapAhead } from '../base/map-ahead.ts';
import { namesCall, serviceOrderOf, servicesAfterCall, servicesCall, type ServicesPage } from '../protocol/names.ts';
import { EVERYTHING } from '../ring/keys.ts';
import { isTable, hasRows } from '../services/table.ts';
import type { Client } from './api.ts';
import { END, FEW_NAMES, FIRST_GRACE_MS, READS_AT_ONCE, nextNames } from './list.ts';
import { Cover, type Covered } from './quorum/cover.ts';
import type { CallOptions, Deadline } from './quorum/deadline.ts';
import type { Session } from './quorum/session.ts';

/** Empty, if it stands for a node of release 1 that has more services than it can tell. */
type Page = ServicesPage & { isMute?: true };

type Step = Pick<ServicesPage, 'services' | 'reach'>;

interface Window {
  /** In order. One that is vouched for was named by f+1 seats of a segment. */
  candidates: { service: string; isVouched: boolean }[];
  reach: string | null;
}

function endOf({ reach }: Page): string {
  return reach === null ? END : serviceOrderOf(reach);
}

class Listing {
  private readonly session: Session;
  private readonly overfull = new Set<Hex>();
  private isIncomplete = false;

  constructor(session: Session) {
    this.session = session;
  }

  async *run(options: CallOptions): AsyncGenerator<string> {
    const step = (after: string | null): Promise<Step> =>
      this.session.deadlines.within(options, (deadline) => this.next(after, deadline));
    for (let page = await step(null); ; page = await step(page.reach)) {
      yield* page.services;
      if (page.reach === null) break;
    }
    if (!this.isIncomplete) return;
    const fault = `nodes of release 1 cannot list more than ${MAX_REPORTED_SERVICES} services; upgrade them`;
    throw new RingfortError('TOO_LARGE', fault);
  }

  /** Goes on until it has a service or is at the end, so that invented ones use up the timeout and do not renew it. */
  private async next(first: string | null, deadline: Deadline): Promise<Step> {
    const { session } = this;
    const confirm = async ({ service, isVouched }: Window['candidates'][number]): Promise<string[]> => {
      const asked = { service, prefix: session.credential.prefix, after: null };
      return isVouched || (await nextNames(session, asked, 'lenient', deadline)).names.length > 0 ? [service] : [];
    };
    for (let after = first, grace = FIRST_GRACE_MS; ; grace *= 2) {
      const { candidates, reach } = await this.nextWindow(after, grace, deadline);
      const services: string[] = [];
      for await (const confirmed of mapAhead(candidates, READS_AT_ONCE, confirm)) services.push(...confirmed);
      if (services.length > 0 || reach === null) return { services, reach };
      after = reach;
    }
  }

  /** The first quorum will usually do. If a liar or an old node in it makes the window poor, the others outvote it. */
  private async nextWindow(after: string | null, grace: number, deadline: Deadline): Promise<Window> {
    const { quorum } = this.session.chain.current;
    const cover = new Cover(this.session, EVERYTHING, deadline, (id) => this.ask(id, after));
    const isShort = ({ answers }: Covered<Page>): boolean => answers.filter(({ isMute }) => !isMute).length < quorum;
    let covered = await cover.complete();
    const { candidates, reach } = this.windowOf(after, covered);
    const vouched = candidates.filter(({ isVouched }) => isVouched).length;
    if (candidates.length - vouched > FEW_NAMES || (reach !== null && vouched < FEW_NAMES) || covered.some(isShort)) {
      await cover.stragglers(grace);
      covered = await cover.complete();
    }
    this.isIncomplete ||= covered.some(isShort);
    return this.windowOf(after, covered);
  }

  private windowOf(after: string | null, covered: Covered<Page>[]): Window {
    const { quorum, faults } = this.session.chain.current;
    const endOfSegment = ({ answers }: Covered<Page>): string => {
      const ends = answers.flatMap((page) => (page.isMute ? [] : endOf(page))).sort();
      return ends.at(-quorum) ?? ends[0] ?? END;
    };
    const end = covered.map(endOfSegment).reduce((least, each) => (each < least ? each : least));
    const claims = new Map<string, boolean>();
    for (const { answers } of covered) {
      const seats = new Map<string, number>();
      for (const service of answers.flatMap(({ services }) => [...new Set(services)])) {
        seats.set(service, (seats.get(service) ?? 0) + 1);
      }
      for (const [service, count] of seats) claims.set(service, claims.get(service) || count > faults);
    }
    const candidates = [...claims]
      .map(([service, isVouched]) => ({ service, isVouched, order: serviceOrderOf(service) }))
      .filter(({ order }) => order > serviceOrderOf(after) && order <= end)
      .filter(({ service }) => !isTable(service) && (!service.startsWith('$') || hasRows(service)))
      .sort((a, b) => (a.order < b.order ? -1 : 1));
    const last = covered.flatMap(({ answers }) => answers).find((page) => endOf(page) === end);
    return { candidates, reach: last?.reach ?? null };
  }

  private async ask(id: Hex, after: string | null): Promise<Page> {
    const page = await this.askForPage(id, after);
    if (page) return page;
    const whole = await this.askOldNode(id);
    // A new node that was restarting has no pages for a moment, and cuts this answer short if it must.
    return (whole.services.length === MAX_REPORTED_SERVICES && (await this.askForPage(id, after))) || whole;
  }

  /** Undefined if the node does not serve pages. */
  private async askForPage(id: Hex, after: string | null): Promise<Page | undefined> {
    try {
      const page = await this.session.peers.call(id, servicesAfterCall, after);
      if (endOf(page) > serviceOrderOf(after)) return page;
    } catch (error) {
      if (error instanceof RingfortError && error.message.includes('is not served here')) return undefined;
      throw error;
    }
    throw new RingfortError('UNAVAILABLE', 'a page of services does not move on');
  }

  private async askOldNode(id: Hex): Promise<Page> {
    const { peers, chain, credential } = this.session;
    try {
      return { ...(await peers.call(id, servicesCall, null)), reach: null };
    } catch (error) {
      if (!(error instanceof RingfortError) || error.code !== 'TOO_LARGE') throw error;
      // Up to f may be lying, and a quorum can do without them.
      if (this.overfull.add(id).size <= chain.current.faults) throw error;
      const { epoch, ranges } = await peers.call(id, namesCall, {
        service: '$',
        prefix: credential.prefix,
        after: null,
      });
      return { epoch, ranges, services: [], reach: null, isMute: true };
    }
  }
}

export function servicesOf(session: Session): Pick<Client, 'eachService'> {
  return { eachService: (options = {}) => new Listing(session).run(options) };
}
