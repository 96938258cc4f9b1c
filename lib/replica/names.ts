/** A seat's side of listing. */
import type { Hex } from '../bytes.ts';
import { RingfortError } from '../errors.ts';
import { MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_REPORTED_SERVICES, MAX_SERVICE_NAME_BYTES } from '../limits.ts';
import type { Link } from '../net/link.ts';
import { Scans } from '../net/scans.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { servedBy, servedFields, type Served } from '../recovery/report.ts';
import type { Uid } from '../ring/keys.ts';
import type { Services } from '../services/hosted.ts';
import { bool, decode, list, nothing, nullable, record, text } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { requireAccess } from './access.ts';
import { requestBody } from './request.ts';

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

/** The services that are loaded, or have a state or a lock under the credential's prefix. */
export const servicesCall = defineCall(
  'services',
  'anyone',
  nothing,
  record<Served & { services: string[] }>({ ...servedFields, services: list(serviceName, MAX_REPORTED_SERVICES) }),
);

/** A string that `<` puts in the order of the name's UTF-8 bytes. */
export function sortKeyOf(name: string): string {
  return Buffer.from(name).toString('latin1');
}

/** A listing of more than a credential covers is a listing of what it does cover. */
export function narrowed(asked: string, granted: string): string {
  return granted.startsWith(asked) ? granted : asked;
}

export function serveNames(scope: Scope, node: NodeContext, services: Services): void {
  const { chain, holdings, store, peers } = node;
  const scans = new Scans();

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

  async function readServices(prefix: string): Promise<{ services: string[] }> {
    const found = new Set([...services.names(), ...lockedUids(prefix).map((uid) => uid.service)]);
    for (const service of await store.services()) {
      if (prefix === '' || (await store.names(service, prefix, null, 1)).length > 0) found.add(service);
    }
    if (found.size <= MAX_REPORTED_SERVICES) return { services: [...found] };
    throw new RingfortError('TOO_LARGE', `this node has more than ${MAX_REPORTED_SERVICES} services`);
  }

  peers.serve(scope, namesCall, (asked, link) => {
    const prefix = narrowed(asked.prefix, link.peer.credential.prefix);
    return scan(link, prefix, () => readNames({ ...asked, prefix }));
  });

  peers.serve(scope, servicesCall, (_, link) => {
    const { prefix } = link.peer.credential;
    return scan(link, prefix, () => readServices(prefix));
  });
}
