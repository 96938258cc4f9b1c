/** Listing names and services, a page at a time. */
import { MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_REPORTED_SERVICES, MAX_SERVICE_NAME_BYTES } from '../base/limits.ts';
import { bool, list, nothing, nullable, record, text } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { servedFields, type Served } from './reports.ts';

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
