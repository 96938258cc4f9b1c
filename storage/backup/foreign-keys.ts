/** Keys as etcd and Consul print them. Their values are base64, and only their other fields show it. */
import { isUtf8 } from 'node:buffer';
import * as z from 'zod';
import { EMPTY } from '../../lib/base/bytes.ts';
import { MAX_KEY_BYTES } from '../../lib/base/limits.ts';
import type { Entry } from '../../lib/client/backup/lines.ts';
import { base64, name, number, type Fields } from './fields.ts';
import type { Item } from './json-items.ts';

const etcdKey = z.strictObject({
  key: base64
    .refine((bytes) => isUtf8(bytes), 'is not UTF-8 once its base64 is decoded, and a key here is text')
    .refine(({ length }) => length > 0 && length <= MAX_KEY_BYTES, `must be 1 to ${MAX_KEY_BYTES} bytes long`),
  value: base64.optional(),
  create_revision: number,
  mod_revision: number,
  version: number,
  lease: number,
});
const etcdEnvelope = z.strictObject({
  header: z.object({}, 'must be an object').optional(),
  kvs: z.tuple([], 'can be read only in a file of its own; import this by itself').optional(),
  more: z.literal(false, 'says that etcd left keys out; run etcdctl without --limit').optional(),
  count: number,
});
const consulKey = z.strictObject({ key: name, flags: number, value: base64.nullable() });

export class ForeignKeys {
  private readonly warn: (text: string) => void;
  private readonly warned = new Set<string>();
  /** Whether the present array's first item was Consul's. */
  private isConsulArray = false;
  /** etcd's keys since its last envelope. */
  private etcd: { first: Fields; hasValues: boolean } | undefined;

  constructor(warn: (text: string) => void) {
    this.warn = warn;
  }

  /** Whether this is what is left of etcd's answer once its keys are taken out. */
  isEnvelope(fields: Fields): boolean {
    if (fields.has('key') || !(fields.has('header') || fields.has('kvs'))) return false;
    if (fields.as(etcdEnvelope).count && !this.etcd) {
      throw fields.fault('etcd counted keys and printed none; run etcdctl without --count-only');
    }
    this.end();
    return true;
  }

  /** Undefined for an item in a form of our own. */
  keyIn(fields: Fields, { index, isEtcd }: Item): Entry | undefined {
    if (isEtcd || fields.has('mod_revision') || fields.has('create_revision')) return this.etcdKeyIn(fields);
    if (fields.has('Key') && fields.has('Flags')) {
      throw fields.fault('this comes from Consul\'s HTTP API; import the output of "consul kv export" instead');
    }
    const isConsul = fields.has('flags');
    if (index === 1) this.isConsulArray = isConsul;
    if (index !== undefined && isConsul !== this.isConsulArray) {
      throw fields.fault('only some items have Consul\'s "flags", so it is unclear whether "value" is base64 or text');
    }
    if (!isConsul) return undefined;
    const { key, flags, value } = fields.as(consulKey);
    if (flags) this.warnOnce(fields, "Consul's flags are not kept.");
    return { kind: 'key', name: key, value: value ?? EMPTY };
  }

  /** etcd leaves out an empty value, just as it leaves out all of them when asked for keys only. */
  end(): void {
    const { etcd } = this;
    this.etcd = undefined;
    if (!etcd || etcd.hasValues) return;
    throw etcd.first.fault('no key has a "value", as after etcdctl\'s --keys-only; if they are empty, add "value": ""');
  }

  private etcdKeyIn(fields: Fields): Entry {
    const { key, value, lease } = fields.as(etcdKey);
    this.etcd ??= { first: fields, hasValues: false };
    this.etcd.hasValues ||= value !== undefined;
    if (lease) this.warnOnce(fields, "etcd's leases are not kept, so their keys will not expire.");
    return { kind: 'key', name: key.toString(), value: value ?? EMPTY };
  }

  private warnOnce({ place }: Fields, text: string): void {
    if (!this.warned.has(text)) this.warn(`${place}: ${text}`);
    this.warned.add(text);
  }
}
