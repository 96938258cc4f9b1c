/** Checks the options of `connect` and `startNode`, which may come from untyped code. */
import * as z from 'zod';
import { RingfortError } from '../../lib/base/errors.ts';
import { meantBy } from '../../lib/base/near-miss.ts';
import { isNoOptions } from '../../lib/client/options.ts';
import { objectionToUrl } from '../../lib/ring/url.ts';
import type { Place } from './place.ts';

export const milliseconds = z.number('expected a number of milliseconds').positive('expected more than 0 milliseconds');

export const pem = z.string('expected PEM text').includes('-----BEGIN ', { error: 'expected PEM text, not a path' });

export const nodeUrl = z.string().superRefine((url, context) => {
  const objection = objectionToUrl(url);
  if (objection) context.addIssue(objection);
});

export const place = z.string().transform((text, context): Place => {
  const [, inBrackets, plain, port] = /^(?:\[([\da-f:.]+)\]|([^\s:/[\]]+)):(\d{1,5})$/i.exec(text) ?? [];
  const host = inBrackets ?? plain;
  if (host !== undefined && Number(port) <= 65_535) return { host, port: Number(port) };
  context.addIssue(`${JSON.stringify(text)} is not HOST:PORT, such as 127.0.0.1:7400 or [::1]:7400`);
  return z.NEVER;
});

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|127\.\d+\.\d+\.\d+)$/i.test(host);
}

/** Throws `INVALID_ARGUMENT`, also for an option that does not exist. One that is `undefined` was not given. */
export function checkOptions<Shape extends z.ZodRawShape>(
  shape: Shape,
  options: unknown,
): z.output<z.ZodObject<Shape>> {
  if (isNoOptions(options)) throw new RingfortError('INVALID_ARGUMENT', 'bad options: expected an object of options');
  const given = Object.fromEntries(Object.entries(options as object).filter(([, it]) => it !== undefined));
  const checked = z.strictObject(shape).safeParse(given);
  if (checked.success) return checked.data;
  const [issue] = checked.error.issues;
  const where = issue?.path.length ? `option ${issue.path.join('.')}` : 'options';
  const meant = issue?.code === 'unrecognized_keys' && meantBy(issue.keys[0] ?? '', Object.keys(shape));
  const advice = meant ? `; did you mean ${meant}?` : '';
  throw new RingfortError('INVALID_ARGUMENT', `bad ${where}: ${issue?.message}${advice}`);
}
