/** Checks the options of `connect` and `startNode`, which may come from untyped code. */
import { z } from 'zod';
import { RingfortError } from '../lib/errors.ts';
import { objectionToUrl } from '../lib/ring/url.ts';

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
  const isRecord = typeof options === 'object' && options !== null && !Array.isArray(options);
  const given = isRecord ? Object.fromEntries(Object.entries(options).filter(([, it]) => it !== undefined)) : options;
  const checked = z.strictObject(shape).safeParse(given);
  if (checked.success) return checked.data;
  const [issue] = checked.error.issues;
  const where = issue?.path.length ? `option ${issue.path.join('.')}` : 'options';
  throw new RingfortError('INVALID_ARGUMENT', `bad ${where}: ${issue?.message}`);
}
