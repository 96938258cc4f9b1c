/** Keeps web pages out. Any page that the user has open can send requests to a loopback port. */
import { isIP } from 'node:net';
import type { Exchange } from './exchange.ts';

/** A browser names the page in every POST, and lets no script change that. "none" is an address that was typed. */
export function isFromWebPage({ headers }: Exchange): boolean {
  return headers.origin !== undefined || (headers['sec-fetch-site'] ?? 'none') !== 'none';
}

/**
 * A page can point its own name at this machine, and is then no stranger to the browser. That takes plain HTTP/1.1: with
 * TLS the certificate is not for that name, and no browser speaks HTTP/2 without TLS.
 */
export function isMisaddressed(
  { headers: { host = '' }, isHttp2, origin }: Exchange,
  names: ReadonlySet<string>,
): boolean {
  if (isHttp2 || origin.isSecure) return false;
  const name = host
    .toLowerCase()
    .replace(/:\d*$/, '')
    .replace(/^\[(.*)\]$/, '$1');
  return name !== '' && isIP(name) === 0 && !names.has(name);
}
