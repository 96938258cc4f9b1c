/** A seat's side of listing. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_PAGE_ENTRIES, MAX_REPORTED_SERVICES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import { Scans } from '../../lib/net/scans.ts';
import {
  namesCall,
  narrowed,
  serviceOrderOf,
  servicesAfterCall,
  servicesCall,
  sortKeyOf,
  type NamesAsked,
  type NamesPage,
  type ServicesPage,
} from '../../lib/protocol/names.ts';
import type { Served } from '../../lib/protocol/reports.ts';
import { requestBody } from '../../lib/protocol/request.ts';
import type { Services } from '../../lib/replica/hosted.ts';
import type { Uid } from '../../lib/ring/keys.ts';
import { requireAccess } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { isLargeService, isTable, DATABASES } from '../../lib/services/table.ts';
import { decode } from '../../lib/wire/codec.ts';
import { servedBy } from './reports.ts';

export function serveNames(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  services: Services,
): void {
  const { chain, holdings, store, peers } = node;
  const scans = new Scans();
  let hasWarned = false;

  function lockedUids(prefix: string): (Uid & { key: Hex })[] {
    return [...store.openSlots()].flatMap(([key, { lock }]) => {
      const request = key === chain.rosterKey ? undefined : lock?.batch.requests[0];
      const uid = request && decode(requestBody, request);
      return uid?.name.startsWith(prefix) ? { key, service: uid.service, name: uid.name } : [];
    });
  }

  /** Within one epoch a served range stays served, so what was ready before the scan was ready throughout. */
  function scan<T>(link: Link, prefix: string, read: () => Promise<T>): Promise<Served & T> {
    requireAccess(node, link.peer.credential, 'read', prefix);
    return scans.run(link, async () => {
      const served = servedBy(node);
      const found = await read();
      if (chain.current.epoch === served.epoch) return { ...served, ...found };
      throw new RingfortError('UNAVAILABLE', 'the epoch changed meanwhile');
    });
  }

  async function readNames({ service, prefix, after }: NamesAsked): Promise<Omit<NamesPage, keyof Served>> {
    // Locks first: one that goes while the names are being read has become a head.
    const start = sortKeyOf(after ?? '');
    const locked = lockedUids(prefix).filter((uid) => uid.service === service && sortKeyOf(uid.name) > start);
    const stored = await store.names(service, prefix, after, MAX_PAGE_ENTRIES);
    const open = new Set(locked.map((uid) => uid.name));
    const page = [...locked, ...stored.filter((entry) => !open.has(entry.name))]
      .map(({ key, name }) => ({ key, name, isOpen: open.has(name), order: sortKeyOf(name) }))
      .sort((a, b) => (a.order < b.order ? -1 : 1))
      .slice(0, MAX_PAGE_ENTRIES);
    return {
      names: page.filter(({ key }) => holdings.isServing(key)),
      reach: page[MAX_PAGE_ENTRIES - 1]?.name ?? null,
    };
  }

  async function readServices(prefix: string, after: string | null): Promise<Omit<ServicesPage, keyof Served>> {
    const live = new Set([...services.names(), ...lockedUids(prefix).map((uid) => uid.service)]);
    const page = [...new Set([...live, ...(await store.services(after, MAX_REPORTED_SERVICES))])]
      .map((service) => ({ service, order: serviceOrderOf(service) }))
      .filter(({ order }) => order > serviceOrderOf(after))
      .sort((a, b) => (a.order < b.order ? -1 : 1))
      .slice(0, MAX_REPORTED_SERVICES);
    const found: string[] = [];
    for (const { service } of page) {
      const counts = prefix === '' || live.has(service) || (await store.names(service, prefix, null, 1)).length > 0;
      // Databases are listed by their own call.
      if (counts && service !== DATABASES) found.push(service);
    }
    return { services: found, reach: page[MAX_REPORTED_SERVICES - 1]?.service ?? null };
  }

  /** Those that are loaded come first. A refusal would let any writer stop all of an old client's export. */
  async function readFirstServices(prefix: string): Promise<{ services: string[] }> {
    const found = new Set(services.names());
    let after: string | null = null;
    do {
      const page = await readServices(prefix, after);
      // A large entity would stop the export of release 1.
      for (const service of page.services) if (!isTable(service) && !isLargeService(service)) found.add(service);
      after = page.reach;
    } while (after !== null && found.size <= MAX_REPORTED_SERVICES);
    if (found.size > MAX_REPORTED_SERVICES && !hasWarned) {
      hasWarned = true;
      const text = `A client of release 1 can list only ${MAX_REPORTED_SERVICES} services, so its export lacks some that are not loaded: upgrade it`;
      node.host.log.warn('service.unlisted', {}, text);
    }
    return { services: [...found].slice(0, MAX_REPORTED_SERVICES) };
  }

  peers.serve(scope, namesCall, (asked, link) => {
    const prefix = narrowed(asked.prefix, link.peer.credential.prefix);
    return scan(link, prefix, () => readNames({ ...asked, prefix }));
  });

  peers.serve(scope, servicesCall, (_, link) => {
    const { prefix } = link.peer.credential;
    return scan(link, prefix, () => readFirstServices(prefix));
  });

  peers.serve(scope, servicesAfterCall, (after, link) => {
    const { prefix } = link.peer.credential;
    return scan(link, prefix, () => readServices(prefix, after));
  });
}
