/** What all our JSON files share: a stated format and version, and the forms of a genesis and a credential. */
import * as z from 'zod';
import { fromHex } from '../../lib/base/bytes.ts';
import { MAX_KEY_BYTES, MAX_MEMBERS } from '../../lib/base/limits.ts';
import { ROLES, type Credential } from '../../lib/crypto/credential.ts';
import { objectionToGenesis } from '../../lib/ring/founding.ts';
import type { Genesis } from '../../lib/ring/genesis.ts';
import { objectionToUrl } from '../../lib/ring/url.ts';
import { isText } from '../../lib/wire/codec.ts';
import { badFile } from './files.ts';

export const FORMAT_VERSION = 1;

function hexOf(digits: number): z.ZodString {
  return z
    .string()
    .regex(new RegExp(`^[0-9a-fA-F]{${digits}}$`), `expected ${digits} hex digits`)
    .toLowerCase();
}

function unless<T>(objectionTo: (value: T) => string | undefined): (value: T, context: z.RefinementCtx) => void {
  return (value, context) => {
    const message = objectionTo(value);
    if (message) context.addIssue({ code: 'custom', message });
  };
}

export const hexSchema: z.ZodType<string> = hexOf(64);
export const urlSchema: z.ZodType<string> = z.string().superRefine(unless(objectionToUrl));

/** A genesis is its own JSON form. */
export const genesisSchema: z.ZodType<Genesis> = z
  .object({ authority: hexSchema, faults: z.int(), history: z.int(), founders: z.array(hexSchema).max(MAX_MEMBERS) })
  .superRefine(unless(objectionToGenesis));

export const credentialSchema: z.ZodType<Credential> = z.object({
  role: z.enum(ROLES),
  id: hexSchema,
  prefix: z.string().refine((prefix) => isText(prefix, MAX_KEY_BYTES), `expected up to ${MAX_KEY_BYTES} bytes of text`),
  readOnly: z.boolean(),
  signature: hexOf(128).transform(fromHex),
});

export function credentialToJson({ role, id, prefix, readOnly, signature }: Credential): object {
  return { role, id, prefix, readOnly, signature: signature.toString('hex') };
}

/** The text of a file whose `format` is `ringfort-KIND`. */
export function formatJson(kind: string, fields: object): string {
  return `${JSON.stringify({ format: `ringfort-${kind}`, formatVersion: FORMAT_VERSION, ...fields }, null, 2)}\n`;
}

/** zod would compile a parser for each object, which pays only when it is used many times. */
const ONCE = { jitless: true };

const headerSchema = z.object({ format: z.string().regex(/^ringfort-[a-z-]{1,32}$/), formatVersion: z.int().min(1) });

/** Whether a later release wrote this. */
export function isNewerFormat(content: unknown, newest = FORMAT_VERSION): boolean {
  return (headerSchema.safeParse(content, ONCE).data?.formatVersion ?? 0) > newest;
}

/** Checks that `content` is a file of one of `kinds`, in a version that we read and in the shape of `schema`. */
export function checkJson<T>(
  name: string,
  content: unknown,
  kinds: readonly string[],
  schema: z.ZodType<T>,
  newest = FORMAT_VERSION,
): T {
  const wanted = kinds.join(' or ');
  const header = headerSchema.safeParse(content, ONCE).data;
  if (!header) throw badFile(name, `this is not a Ringfort ${wanted} file: it lacks a valid format or formatVersion`);
  const kind = header.format.slice('ringfort-'.length);
  if (!kinds.includes(kind)) throw badFile(name, `this is a Ringfort ${kind} file; give the ${wanted} file instead`);
  if (isNewerFormat(content, newest)) {
    const versions = `format version ${header.formatVersion}, and this release reads up to ${newest}`;
    throw badFile(name, `it has ${versions}; upgrade Ringfort`);
  }
  const { data, error } = schema.safeParse(content, {
    ...ONCE,
    error: (issue) => (issue.input === undefined ? 'it is missing' : undefined),
  });
  if (!error) return data;
  const [issue] = error.issues;
  throw badFile(name, `bad field "${issue?.path.join('.')}": ${issue?.message}`);
}
