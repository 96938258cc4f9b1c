/** Checks the options of `connect` and `startNode`, which may come from untyped code. */
import { z } from 'zod';
import { RingfortError } from '../../lib/base/errors.ts';
import { meantBy } from '../../lib/base/near-miss.ts';
import { isNoOptions } from '../../lib/client/options.ts';
import { objectionToUrl } from '../../lib/ring/url.ts';

export const milliseconds = z.number('expected a number of milliseconds').positive('expected more than 0 milliseconds');

export const pem = z.string('expected PEM text').includes('-----BEGIN ', { error: 'expected PEM text, not a path' });

export const nodeUrl = z.string().superRefine((url, context) => {
  const objection = objectionToUrl(url);
  if (objection) context.addIssue(objection);
});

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
