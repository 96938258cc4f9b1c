/** What may stand as a node's address. */
import { RingfortError } from '../base/errors.ts';
import { MAX_URL_BYTES } from '../base/limits.ts';

const WILDCARD_HOSTS = ['0.0.0.0', '[::]', '[::ffff:0:0]', '*'];

/** Why others could not reach a node at `url`, if they could not. */
export function objectionToUrl(url: string): string | undefined {
  if (Buffer.byteLength(url) > MAX_URL_BYTES) return `an address is at most ${MAX_URL_BYTES} bytes long`;
  const quoted = JSON.stringify(url);
  if (!/^wss?:\/\/[^\s\p{Cc}]+$/iu.test(url) || !URL.canParse(url)) {
    return `${quoted} is not an address: write ws://HOST:PORT or wss://HOST:PORT`;
  }
  const { hostname, port, username, password } = new URL(url);
  if (WILDCARD_HOSTS.includes(hostname)) return `${quoted} has a wildcard host: name the host that others will dial`;
  if (port === '0') return `${quoted} has port 0: name the port that others will dial`;
  if (username || password) return 'an address may not hold a user name or a password';
  return url.includes('#') ? `${quoted} has a fragment: leave out the # and what follows it` : undefined;
}

/** The host, without an IPv6 address's brackets, and the port that a dial of `url` goes to. */
export function placeOf(url: string): { host: string; port: number } {
  const { protocol, hostname, port } = new URL(url);
  return { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || (protocol === 'wss:' ? 443 : 80)) };
}

/** Throws `INVALID_ARGUMENT` unless each is an address, and no two are the same one. */
export function checkUrls(urls: readonly string[]): void {
  const seen = new Set<string>();
  for (const url of urls) {
    const objection = objectionToUrl(url);
    if (objection) throw new RingfortError('INVALID_ARGUMENT', objection);
    const { host, port } = placeOf(url);
    const place = `${host} ${port}${new URL(url).pathname}`;
    if (seen.has(place)) {
      throw new RingfortError('INVALID_ARGUMENT', `${url} is given twice: each node needs an address of its own`);
    }
    seen.add(place);
  }
}
