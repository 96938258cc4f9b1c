/** A node's TLS files over time: it warns before they expire, and takes new ones without a restart. */
import { X509Certificate, createPrivateKey } from 'node:crypto';
import { isIP } from 'node:net';
import { messageOf } from '../../lib/base/errors.ts';
import type { Log } from '../../lib/base/ports.ts';
import { placeOf } from '../../lib/ring/url.ts';
import { Trust } from './dial.ts';
import type { Listener } from './listener.ts';

const HOUR_MS = 3_600_000;
const WARN_AHEAD_MS = 14 * 24 * HOUR_MS;
const LOOK_EVERY_MS = 2000;

export interface TlsFiles {
  tls?: { cert: string; key: string };
  ca?: string;
}

interface Term {
  what: string;
  from: number;
  to: number;
}

interface Concern {
  event: 'tls.expired' | 'tls.not_yet_valid' | 'tls.expiring';
  text: string;
}

function blocksIn(pem = ''): string[] {
  return pem.match(/-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----[^-]*(?:-----END [A-Z\d ]+-----)?/g) ?? [];
}

function termOf(what: string, pem: string): Term {
  const { validFrom, validTo } = new X509Certificate(pem);
  return { what, from: Date.parse(validFrom), to: Date.parse(validTo) };
}

/** Passes over a certificate that it cannot read, as TLS does. */
function termsOf({ tls, ca }: TlsFiles): Term[] {
  const read = (what: string, pem: string): Term[] => {
    try {
      return [termOf(what, pem)];
    } catch {
      return [];
    }
  };
  const chain = blocksIn(tls?.cert).flatMap((pem, at) =>
    read(at === 0 ? "This node's TLS certificate" : "A certificate in this node's TLS chain", pem),
  );
  return [...chain, ...blocksIn(ca).flatMap((pem) => read('A certificate of the trusted CA', pem))];
}

function concernOf({ what, from, to }: Term, now: number): Concern | undefined {
  const at = (time: number): string => new Date(time).toISOString();
  if (now > to) return { event: 'tls.expired', text: `${what} expired at ${at(to)}` };
  if (now < from) return { event: 'tls.not_yet_valid', text: `${what} is not valid until ${at(from)}` };
  return to - now < WARN_AHEAD_MS ? { event: 'tls.expiring', text: `${what} expires at ${at(to)}` } : undefined;
}

/** Why whoever dials `url` would refuse this certificate, whichever CA they trust. */
function objectionTo(cert: string, url: string): string | undefined {
  const concern = concernOf(termOf('the certificate', cert), Date.now());
  if (concern && concern.event !== 'tls.expiring') return concern.text;
  const { host } = placeOf(url);
  const leaf = new X509Certificate(cert);
  return (isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host)) ? undefined : `the certificate is not for ${host}`;
}

export class Certificates {
  readonly trust: Trust;
  private readonly listener: Listener;
  private readonly url: string;
  private readonly log: Log;
  private readonly timer: NodeJS.Timeout;
  private files: TlsFiles;
  private terms: Term[];
  /** When each warning was last given. */
  private readonly warned = new Map<string, number>();
  private reloading = Promise.resolve();

  constructor(files: TlsFiles, listener: Listener, url: string, log: Log) {
    this.trust = new Trust(files.ca);
    this.listener = listener;
    this.url = url;
    this.log = log;
    this.files = files;
    this.terms = termsOf(files);
    this.timer = setInterval(() => this.warn(), LOOK_EVERY_MS).unref();
    this.warn();
  }

  /** Takes all that `read` gives or none of it, and logs which. Open links stay. Never rejects. */
  reload(read: () => Promise<TlsFiles>): Promise<void> {
    return (this.reloading = this.reloading
      .then(async () => this.adopt(await read()))
      .catch((err: unknown) => {
        this.log.error('tls.reload_failed', { err }, `Keeping the TLS files that were in use: ${messageOf(err)}`);
      }));
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private adopt(files: TlsFiles): void {
    const { tls, ca } = files;
    if (!tls && !ca) return this.log.info('tls.unused', {}, 'This node has no TLS files to reload, and goes on');
    if (tls) this.checkPair(tls);
    // A file that is still being written ends in half a certificate.
    if (ca !== this.files.ca) for (const pem of blocksIn(ca)) new X509Certificate(pem);
    const { context } = new Trust(ca);
    if (tls) this.listener.present(tls);
    this.trust.context = context;
    this.files = files;
    this.terms = termsOf(files);
    this.log.info('tls.reloaded', {}, 'Reloaded the TLS files');
    this.warned.clear();
    this.warn();
  }

  private checkPair({ cert, key }: { cert: string; key: string }): void {
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) {
      throw new Error('the key is not that of the certificate');
    }
    const objection = objectionTo(cert, this.url);
    if (objection && this.files.tls && !objectionTo(this.files.tls.cert, this.url)) throw new Error(objection);
  }

  private warn(): void {
    const now = Date.now();
    for (const term of this.terms) {
      const concern = concernOf(term, now);
      if (!concern) continue;
      const { event, text } = concern;
      const isAhead = event === 'tls.expiring';
      if (now - (this.warned.get(text) ?? -Infinity) < (isAhead ? 24 : 1) * HOUR_MS) continue;
      this.warned.set(text, now);
      const outcome = isAhead ? '' : ', so new connections that rely on it fail';
      const fields = { validFrom: new Date(term.from), validTo: new Date(term.to) };
      this.log.warn(event, fields, `${text}${outcome}: replace it, and send the node SIGHUP`);
    }
  }
}
