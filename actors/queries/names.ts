/** A seat's side of listing. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_REPORTED_SERVICES, MAX_SERVICE_NAME_BYTES } from '../../lib/base/limits.ts';
import type { Link } from '../../lib/net/link.ts';
import { Scans } from '../../lib/net/scans.ts';
import type { NodeContext } from '../../lib/seat/context.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { servedBy, servedFields, type Served } from './reports.ts';
import type { Uid } from '../../lib/ring/keys.ts';
import type { Services } from '../../lib/replica/hosted.ts';
import { isTable } from '../../lib/services/table.ts';
import { bool, decode, list, nothing, nullable, record, text } from '../../lib/wire/codec.ts';
import { defineCall } from '../../lib/wire/message.ts';
import { requireAccess } from '../../lib/seat/access.ts';
import { requestBody } from '../../lib/protocol/request.ts';

export interface NamesAsked {
  service: string;
  prefix: string;
  after: string | null;
}

interface Named {
  name: string;
  /** An update is locked, and may be decided, so the name may have a value or not. */
  isOpen: boolean;
}

export interface NamesPage extends Served {
  names: Named[];
  /** Nothing is left out up to this name. Null at the end. */
  reach: string | null;
}

const name = text(MAX_KEY_BYTES);
const serviceName = text(MAX_SERVICE_NAME_BYTES);

export const namesCall = defineCall(
  'names',
  'anyone',
  record<NamesAsked>({ service: serviceName, prefix: name, after: nullable(name) }),
  record<NamesPage>({
    ...servedFields,
    names: list(record<Named>({ name, isOpen: bool }), MAX_PAGE_ENTRIES),
    reach: nullable(name),
  }),
);

export interface ServicesPage extends Served {
  services: string[];
  /** Nothing is left out up to this service, in the order of `serviceOrderOf`. Null at the end. */
  reach: string | null;
}

const serviceNames = list(serviceName, MAX_REPORTED_SERVICES);

/** The services after the one given that are loaded, or have a state or a lock under the credential's prefix. */
export const servicesAfterCall = defineCall(
  'servicesAfter',
  'anyone',
  nullable(serviceName),
  record<ServicesPage>({ ...servedFields, services: serviceNames, reach: nullable(serviceName) }),
);

/** Release 1's call, which cannot page. */
export const servicesCall = defineCall(
  'services',
  'anyone',
  nothing,
  record<Served & { services: string[] }>({ ...servedFields, services: serviceNames }),
);

/** A string that `<` puts in the order of the name's UTF-8 bytes. */
export function sortKeyOf(name: string): string {
  return Buffer.from(name).toString('latin1');
}

/** The same for services, which the store keeps by length first. Null comes before them all. */
export function serviceOrderOf(service: string | null): string {
  return service === null ? '' : String.fromCharCode(Buffer.byteLength(service)) + sortKeyOf(service);
}

/** A listing of more than a credential covers is a listing of what it does cover. */
export function narrowed(asked: string, granted: string): string {
  return granted.startsWith(asked) ? granted : asked;
}

export function serveNames(scope: Scope, node: NodeContext, services: Services): void {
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
      if (counts) found.push(service);
    }
    return { services: found, reach: page[MAX_REPORTED_SERVICES - 1]?.service ?? null };
  }

  /** Those that are loaded come first. A refusal would let any writer stop all of an old client's export. */
  async function readFirstServices(prefix: string): Promise<{ services: string[] }> {
    const found = new Set(services.names());
    let after: string | null = null;
    do {
      const page = await readServices(prefix, after);
      for (const service of page.services) if (!isTable(service)) found.add(service);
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
