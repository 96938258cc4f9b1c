/** Every kind of data that a ring holds. Each kind remembers what was written, and so knows what must be there. */
import { expect } from 'chai';
import type { KeyVersion, Receipt } from '../../lib/client/api.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { COUNTER, jsonLines } from '../cluster/commands.ts';
import type { NodeProcess } from '../cluster/harness.ts';
import { Ledger, codeOf, inParallel, keysOf } from '../cluster/load.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';
import type { User } from './user.ts';

export const MiB = 1024 * 1024;
/** The versions of a key that the ring is to keep: few, so that both builds drop some. */
export const HISTORY = 5;

const counter = (await import(COUNTER)).default;

export interface Kind {
  /** Adds something, and changes some of what is there. One user writes at a time. */
  write(user: User): Promise<void>;
  /** Reads back all that was written, by whomever. */
  check(user: User): Promise<void>;
}

export function counterOf(
  { client }: User,
  name: string,
): { add(by: number): Promise<number>; value(): Promise<number> } {
  return client.service(counter, name) as any;
}

/** A version in a form that is short enough to show when it is wrong. */
export function brief({ version, value }: KeyVersion): string {
  return `${version}: ${value ? `${value.length} bytes, ${sha256(value)}` : 'deleted'}`;
}

/** The first `count` items, or all. */
export async function take<T>(items: AsyncIterable<T>, count = Infinity): Promise<T[]> {
  const taken: T[] = [];
  for await (const item of items) if (taken.push(item) === count) break;
  return taken;
}

/** Keys that are written once, written again and again, deleted for good, and deleted and written again. */
export class Keys implements Kind {
  readonly ledger = new Ledger();
  private readonly deleted = new Set<string>();
  private turn = 0;

  async write({ client }: User): Promise<void> {
    const fresh = keysOf(`keys/größe ${this.turn++}`, 4);
    await this.ledger.put(client, [...fresh, ...keysOf('keys/busy', 4)]);
    await this.ledger.delete(client, [fresh[0], 'keys/busy-0']);
    this.deleted.add(fresh[0]).add('keys/busy-0');
  }

  async check({ client }: User): Promise<void> {
    await this.ledger.expectReadable(client);
    const present = this.ledger.keys.filter((key) => !this.deleted.has(key));
    expect(await take(client.list('keys/'))).to.deep.equal(present.sort());
  }
}

/** One key's versions, as get, history, watch and a receipt give them. */
export class Versions implements Kind {
  /** All that there have been, oldest first, as `brief` shows them. */
  readonly written: string[] = [];
  private receipt: Receipt | undefined;

  constructor(
    readonly key: string,
    private readonly bytes: number,
  ) {}

  async write({ client }: User): Promise<void> {
    if (this.written.length % 4 === 3) {
      this.written.push(brief({ version: (await client.delete(this.key)).version, value: undefined }));
    }
    const value = noise(this.bytes, this.written.length);
    const version = this.written.length + 1;
    expect(await client.put(this.key, value)).to.deep.equal({ version });
    this.written.push(brief({ version, value }));
    this.receipt = await client.receipt(this.key);
  }

  /** Given `depth`, it goes only that far back. */
  async check({ client, build }: User, depth?: number): Promise<void> {
    const kept = this.written.slice(-(depth ?? HISTORY));
    expect(brief((await client.get(this.key))!), `get ${this.key}`).to.equal(kept.at(-1));
    const history = await take(client.history(this.key), depth);
    expect(history.map(brief), `the history of ${this.key}`).to.deep.equal(kept.toReversed());
    const afterVersion = this.written.length - kept.length;
    const watched = await take(client.watch(this.key, { afterVersion }), kept.length);
    expect(watched.map(brief), `a watch of ${this.key}`).to.deep.equal(kept);
    const { verifyReceipt } = await build.library();
    expect(brief(verifyReceipt(this.receipt, client.id)), `a receipt for ${this.key}`).to.equal(kept.at(-1));
  }

  /** If the node has a seat for the key. */
  async expectHeldBy({ id, name }: NodeProcess, { client }: User): Promise<void> {
    await until(`${name} has the latest version of ${this.key}`, async () => {
      const seat = (await client.locate(this.key)).seats.find(({ node }) => node === id);
      return !seat || seat.version === this.written.length;
    });
  }

  /** Slower than `check`, since each command is a process. */
  async checkByCommand(user: User): Promise<void> {
    const { bytes } = await user.run(['get', this.key]);
    expect(brief({ version: this.written.length, value: bytes })).to.equal(this.written.at(-1));
    const history = jsonLines(await user.run(['history', this.key, '--json'])).map(({ version, valueBase64 }) =>
      brief({ version, value: valueBase64 && Buffer.from(valueBase64, 'base64') }),
    );
    expect(history).to.deep.equal(this.written.slice(-HISTORY).toReversed());
  }
}

/** Every fifth is as large as a blob can be. */
export class Blobs implements Kind {
  private readonly hashes: string[] = [];

  async write({ client }: User): Promise<void> {
    const bytes = noise(this.hashes.length % 5 === 0 ? MiB : 1000, 100 + this.hashes.length);
    expect(await client.putBlob(bytes)).to.equal(sha256(bytes));
    this.hashes.push(sha256(bytes));
  }

  async check({ client }: User): Promise<void> {
    await inParallel(this.hashes, async (hash) => {
      const bytes = await client.getBlob(hash);
      expect(bytes && sha256(bytes), 'a blob').to.equal(hash);
    });
  }
}

/** Versions of a file of several chunks. Only commands reach files. */
export class Files implements Kind {
  private readonly hashes: string[] = [];

  async write(user: User): Promise<void> {
    const content = noise(MiB + 1000, 200 + this.hashes.length);
    const { stdout } = await user.run(['file', 'put', 'report', '-'], content);
    expect(stdout).to.equal(`${this.hashes.push(sha256(content))}\n`);
  }

  async check(user: User): Promise<void> {
    const kept = this.hashes.slice(-HISTORY);
    const log = jsonLines(await user.run(['file', 'log', 'report', '--json']));
    expect(log.map((entry) => entry.sha256)).to.deep.equal(kept.toReversed());
    for (const entry of [log[0], log.at(-1)]) {
      const { bytes } = await user.run(['file', 'get', 'report', '-', '--version', String(entry.version)]);
      expect(sha256(bytes), `version ${entry.version} of the file`).to.equal(entry.sha256);
    }
  }
}

/** Entities of a user's service. Each also holds the sessions of those who called it. */
export class Entities implements Kind {
  private readonly totals = new Map<string, number>();

  async write(user: User): Promise<void> {
    for (const name of [`entity-${this.totals.size}`, 'shared']) {
      this.totals.set(name, (this.totals.get(name) ?? 0) + 7);
      expect(await counterOf(user, name).add(7), name).to.equal(this.totals.get(name));
    }
  }

  async check(user: User): Promise<void> {
    await inParallel([...this.totals], async ([name, total]) => {
      expect(await counterOf(user, name).value(), name).to.equal(total);
    });
  }
}

/** Client files with a prefix, only for reading, and revoked. Each write makes an epoch. */
export class Credentials implements Kind {
  private readonly granted: { prefix: string; prefixed: string; readOnly: string; revoked: string }[] = [];

  async write(user: User): Promise<void> {
    const { ring, build } = user;
    const name = `team-${this.granted.length}`;
    const prefix = `${name}/`;
    const [prefixed, readOnly, revoked] = await Promise.all([
      ring.grant(`${name}-prefixed`, ['--prefix', prefix], { build }),
      ring.grant(`${name}-read-only`, ['--read-only'], { build }),
      ring.grant(`${name}-revoked`, [], { build }),
    ]);
    const client = await ring.connect({ build, file: revoked.file });
    await client.put(`${prefix}last-words`, name);
    await client.close();
    await user.admin(['revoke', revoked.file]);
    this.granted.push({ prefix, prefixed: prefixed.file, readOnly: readOnly.file, revoked: revoked.file });
  }

  async check({ ring, build }: User): Promise<void> {
    for (const { prefix, ...files } of this.granted) {
      const key = `${prefix}note`;
      const prefixed = await ring.connect({ build, file: files.prefixed });
      const { version } = await prefixed.put(key, build.name);
      expect(await take(prefixed.list())).to.deep.equal([`${prefix}last-words`, key]);
      expect(await codeOf(prefixed.put('elsewhere', 'no')), 'outside the prefix').to.equal('DENIED');

      const readOnly = await ring.connect({ build, file: files.readOnly });
      expect(await codeOf(readOnly.put(key, 'no')), 'only for reading').to.equal('DENIED');
      const revoked = ring.connect({ build, file: files.revoked });
      expect(await codeOf(revoked.then((client) => client.put(key, 'no'))), 'revoked').to.equal('DENIED');
      expect(await readOnly.get(key)).to.include({ version });
      await Promise.all([prefixed.close(), readOnly.close(), revoked.then((client) => client.close()).catch(() => {})]);
    }
  }
}
