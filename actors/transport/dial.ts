/** Opening a WebSocket to a node, and saying in plain words why it failed. */
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import tls, { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { WebSocket } from 'ws';
import { RingfortError } from '../../lib/base/errors.ts';
import { withoutControls } from '../../lib/base/text.ts';
import { Rebuff } from '../../lib/net/rebuff.ts';
import { SOCKET_OPTIONS } from './socket.ts';

/** Whom a dial trusts: the usual authorities, and those in `ca`. */
export class Trust {
  context: SecureContext | undefined;

  constructor(ca?: string) {
    this.context = ca === undefined ? undefined : trusting(ca);
  }
}

/** What Node.js trusts by default, which it forgets as soon as it is given any authority. */
function usualAuthorities(): string[] {
  const { getCACertificates } = tls as { getCACertificates?: () => string[] };
  if (getCACertificates) return getCACertificates();
  try {
    return [...rootCertificates, readFileSync(process.env.NODE_EXTRA_CA_CERTS ?? '', 'utf8')];
  } catch {
    // There is no such variable, or Node.js has already warned of it.
    return [...rootCertificates];
  }
}

function trusting(ca: string): SecureContext {
  try {
    // `createSecureContext` passes over what it cannot read.
    new X509Certificate(ca);
  } catch (cause) {
    throw new RingfortError('INVALID_ARGUMENT', 'ca must be the PEM text of a certificate, not its path', { cause });
  }
  return createSecureContext({ ca: [...usualAuthorities(), ca] });
}

/** Throws if `url` is not ws:// or wss://. It may be a peer's word, and ws would also open a Unix socket. */
export function openSocket(url: string, secureContext: SecureContext | undefined): WebSocket {
  if (!/^wss?:\/\//i.test(url)) throw new Error('an address must start with ws:// or wss://');
  // A mask of zeros costs no pass over the bytes. Masks protect proxies from web pages, and no page writes these.
  const options = { ...SOCKET_OPTIONS, secureContext, generateMask: (): void => {} };
  return new WebSocket(url, options);
}

export function dialFailure(url: string, cause: Error): RingfortError {
  const code = cause instanceof RingfortError ? cause.code : 'UNAVAILABLE';
  const outcome = code === 'UNAVAILABLE' ? `cannot reach ${url}` : `${url} refused the connection`;
  const rebuff = explainRebuff(cause);
  const message = withoutControls(`${outcome}: ${rebuff ?? explainSilence(url, cause)}`);
  return rebuff && code === 'UNAVAILABLE'
    ? new Rebuff(message, { cause })
    : new RingfortError(code, message, { cause });
}

function explainSilence(url: string, { code = '', message }: NodeJS.ErrnoException): string {
  if (code === 'ECONNREFUSED') return 'nothing is listening there';
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return 'its name does not resolve';
  if (message === 'socket hang up' && /^ws:/i.test(url)) return 'it hung up; if it serves TLS, use wss://';
  if (code === 'EMFILE' || code === 'ENFILE') return 'this process has no file descriptor left (ulimit -n)';
  return message || code;
}

/** Undefined unless the failure shows that something runs at the address. */
function explainRebuff(cause: NodeJS.ErrnoException): string | undefined {
  const { code = '', message } = cause;
  if (cause instanceof RingfortError) return message;
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return 'its TLS certificate is for another name';
  if (code === 'CERT_HAS_EXPIRED' || code === 'CERT_NOT_YET_VALID') return `its TLS ${message}`;
  if (/CERT|UNABLE_TO_VERIFY/.test(code)) {
    return `its TLS certificate is not trusted (${message}); if a private CA signed it, give that CA's certificate with --tls-ca FILE, or as the option ca`;
  }
  if (message.includes('wrong version number')) return 'it does not speak TLS; try ws://';
  if (message.startsWith('Unexpected server response')) return `it is not a Ringfort node (${message})`;
  return undefined;
}
