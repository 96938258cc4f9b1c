/** Keys as etcd and Consul print them. Their values are base64, and only their other fields show it. */
import * as z from 'zod';
import { EMPTY } from '../../lib/base/bytes.ts';
import { MAX_RESTORED_REVISION } from '../../lib/base/limits.ts';
import type { Pair } from '../../lib/protocol/database.ts';
import { number, type Fields, type Forms } from './fields.ts';
import type { Item } from './json-items.ts';

export interface ForeignKey {
  key: Buffer;
  value: Buffer;
  /** etcd's, if it gave them all and a database can have them. */
  revisions?: Pick<Pair, 'createRevision' | 'modRevision' | 'version'>;
}

type EtcdKey = { key: Buffer; value?: Buffer } & Partial<
  Record<'create_revision' | 'mod_revision' | 'version' | 'lease', number>
>;
type ConsulKey = { key: Buffer; flags?: number; value: Buffer | null };

const etcdKeyOf = ({ base64Key, base64 }: Forms): z.ZodType<EtcdKey> =>
  z.strictObject({
    key: base64Key,
    value: base64.optional(),
    create_revision: number,
    mod_revision: number,
    version: number,
    lease: number,
  });
const etcdEnvelope = z.strictObject({
  header: z.object({ revision: z.unknown().optional() }, 'must be an object').optional(),
  kvs: z.tuple([], 'can be read only in a file of its own; import this by itself').optional(),
  more: z.literal(false, 'says that etcd left keys out; run etcdctl without --limit').optional(),
  count: number,
});
const consulKeyOf = ({ textKey, base64 }: Forms): z.ZodType<ConsulKey> =>
  z.strictObject({ key: textKey, flags: number, value: base64.nullable() });

const isRevision = (given: number): boolean => Number.isInteger(given) && given > 0 && given < MAX_RESTORED_REVISION;

export class ForeignKeys {
  /** The highest that etcd has said it was at. */
  revision = 0;
  /** The first answer in which that is no revision. It matters only to a database. */
  badRevision: Fields | undefined;
  private readonly etcdKey: z.ZodType<EtcdKey>;
  private readonly consulKey: z.ZodType<ConsulKey>;
  private readonly warn: (text: string) => void;
  private readonly warned = new Set<string>();
  /** Whether the present array's first item was Consul's. */
  private isConsulArray = false;
  /** etcd's keys since its last envelope. */
  private etcd: { first: Fields; hasValues: boolean } | undefined;

  constructor(forms: Forms, warn: (text: string) => void) {
    this.etcdKey = etcdKeyOf(forms);
    this.consulKey = consulKeyOf(forms);
    this.warn = warn;
  }

  /** Whether this is what is left of etcd's answer once its keys are taken out. */
  isEnvelope(fields: Fields): boolean {
    if (fields.has('key') || !(fields.has('header') || fields.has('kvs'))) return false;
    const { header, count } = fields.as(etcdEnvelope);
    const revision = number.safeParse(header?.revision).data ?? 0;
    if (isRevision(revision)) this.revision = Math.max(this.revision, revision);
    else if (header?.revision !== undefined) this.badRevision ??= fields;
    if (count && !this.etcd) {
      throw fields.fault('etcd counted keys and printed none; run etcdctl without --count-only');
    }
    this.end();
    return true;
  }

  /** Undefined for an item in a form of our own. */
  keyIn(fields: Fields, { index, isEtcd }: Item): ForeignKey | undefined {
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
    const { key, flags, value } = fields.as(this.consulKey);
    if (flags) this.warnOnce(fields, "Consul's flags are not kept.");
    return { key, value: value ?? EMPTY };
  }

  /** etcd leaves out an empty value, just as it leaves out all of them when asked for keys only. */
  end(): void {
    const { etcd } = this;
    this.etcd = undefined;
    if (!etcd || etcd.hasValues) return;
    throw etcd.first.fault('no key has a "value", as after etcdctl\'s --keys-only; if they are empty, add "value": ""');
  }

  private etcdKeyIn(fields: Fields): ForeignKey {
    const given = fields.as(this.etcdKey);
    const {
      key,
      value,
      lease,
      create_revision: createRevision = 0,
      mod_revision: modRevision = 0,
      version = 0,
    } = given;
    this.etcd ??= { first: fields, hasValues: false };
    this.etcd.hasValues ||= value !== undefined;
    if (lease) this.warnOnce(fields, "etcd's leases are not kept, so their keys will not expire.");
    const isSound = [createRevision, modRevision, version].every(isRevision) && createRevision <= modRevision;
    return { key, value: value ?? EMPTY, ...(isSound && { revisions: { createRevision, modRevision, version } }) };
  }

  warnOnce({ place }: Fields, text: string): void {
    if (!this.warned.has(text)) this.warn(`${place}: ${text}`);
    this.warned.add(text);
  }
}
