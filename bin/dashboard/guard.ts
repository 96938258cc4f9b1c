/** Keeps other web sites out. Any page that the user has open can send requests to a loopback port. */
import type { IncomingMessage } from 'node:http';
import type * as z from 'zod';
import { MAX_DASHBOARD_BODY_BYTES } from '../../lib/base/limits.ts';

export const SECURITY_HEADERS = {
  'content-security-policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; '),
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
};

export class Refusal extends Error {
  override readonly name = 'Refusal';
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** The Host check defeats DNS rebinding, and the Origin check a form or a script on another site. */
export function checkSender({ headers, method, socket }: IncomingMessage): void {
  const ours = ['127.0.0.1', 'localhost'].map((name) => new URL(`http://${name}:${socket.localPort}`));
  const addressed = ours.find((url) => url.host === headers.host);
  if (addressed === undefined) {
    throw new Refusal(403, `The dashboard answers only at ${ours.map((url) => url.origin).join(' and ')}.`);
  }
  const foreign =
    method === 'POST'
      ? headers.origin !== addressed.origin || (headers['sec-fetch-site'] ?? 'same-origin') !== 'same-origin'
      : (headers.origin ?? addressed.origin) !== addressed.origin;
  if (foreign) throw new Refusal(403, 'The dashboard answers only its own page.');
}

export async function readBody<T>(request: IncomingMessage, shape: z.ZodType<T>): Promise<T> {
  if (request.headers['content-type'] !== 'application/json') throw new Refusal(415, 'Send application/json.');
  // Node holds a body to its declared length, so this bounds what is read.
  if (!(Number(request.headers['content-length']) <= MAX_DASHBOARD_BODY_BYTES)) {
    throw new Refusal(413, `Send a Content-Length of at most ${MAX_DASHBOARD_BODY_BYTES} bytes.`);
  }
  const text = Buffer.concat(await request.toArray()).toString();
  try {
    return shape.parse(JSON.parse(text));
  } catch {
    throw new Refusal(400, 'The dashboard does not understand this request. Reload the page.');
  }
}
