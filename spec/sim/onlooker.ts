/** Uses the client's other verbs during a run, and compares what they give with what the nodes decided. */
import { RingfortError, type ErrorCode } from '../../lib/base/errors.ts';
import type { Client, KeyVersion } from '../../lib/client/api.ts';
import { blobKey } from '../../lib/protocol/blob.ts';
import { Violation } from './violation.ts';
import type { World } from './world.ts';

export const INTERESTS = ['watch', 'history', 'list', 'blobs'] as const;
export type Interest = (typeof INTERESTS)[number];

const IN_A_STORM = { timeout: 1000 };
const HEALED = { timeout: 60_000 };
const STORM_FAILURES: ErrorCode[] = ['UNAVAILABLE', 'OUTCOME_UNKNOWN', 'COMPACTED'];

export class Onlooker {
  private readonly world: World;
  private readonly interest: Interest;
  private readonly keys: string[];
  private readonly key: string;
  private readonly client: Promise<Client>;
  private readonly blobs = new Map<string, Buffer>();
  private watched = 0;
  private isCompacted = false;

  constructor(world: World, interest: Interest, keys: string[]) {
    this.world = world;
    this.interest = interest;
    this.keys = keys;
    this.key = keys[0]!;
    this.client = world.clients[0]!.connected;
    world.reached.add(interest);
    if (interest === 'watch') world.scope.run(() => this.watch());
  }

  async look(): Promise<void> {
    await this.use(IN_A_STORM).catch(tolerate);
  }

  /** Must succeed, so it is for when the ring has healed and nobody writes. */
  async finish(): Promise<void> {
    await this.use(HEALED).catch((error) => {
      throw error instanceof RingfortError ? new Violation('progress', `${this.interest}: ${error.message}`) : error;
    });
    if (this.interest !== 'watch') return;
    const version = this.told(this.key);
    await this.world.until(() =>
      this.isCompacted || this.watched >= version ? undefined : `the watch is at ${this.watched} of ${version}`,
    );
  }

  private async use(options: { timeout: number }): Promise<void> {
    const client = await this.client;
    if (this.interest === 'history') await this.history(client, options);
    else if (this.interest === 'list') await this.list(client, options);
    else if (this.interest === 'blobs') await this.putAndGetBlob(client, options);
  }

  /** The latest version that a finished call has named. */
  private told(name: string): number {
    const { operations } = this.world.recorder;
    return Math.max(
      0,
      ...operations.map(({ key, outcome }) => (key === name && 'version' in outcome ? outcome.version : 0)),
    );
  }

  private check({ version, value }: KeyVersion, expected: number): void {
    const text = value && Buffer.from(value).toString();
    if (version === expected && this.world.checks.wasStored(this.key, version, text)) return;
    throw new Violation('history', `${this.interest} gave ${text} as version ${version}, where ${expected} was due`);
  }

  private async watch(): Promise<void> {
    const client = await this.client;
    while (!this.isCompacted) {
      try {
        for await (const each of client.watch(this.key, { ...HEALED, afterVersion: this.watched })) {
          this.check(each, ++this.watched);
        }
      } catch (error) {
        this.isCompacted = tolerate(error) === 'COMPACTED';
        const behind = (this.world.checks.latest.get(this.world.keyOf(this.key))?.version ?? 0) - this.watched;
        if (this.isCompacted && behind <= this.world.roster.genesis.history) {
          throw new Violation('history', `a watch only ${behind} versions behind was told COMPACTED`);
        }
      }
    }
  }

  private async history(client: Client, options: { timeout: number }): Promise<void> {
    const told = this.told(this.key);
    let newest = 0;
    let count = 0;
    for await (const each of client.history(this.key, options)) {
      newest ||= each.version;
      this.check(each, newest - count++);
    }
    if (newest < told) throw new Violation('history', `history starts at version ${newest}, after ${told} was seen`);
  }

  /** A listing is no snapshot, so it is judged only on keys that nobody changed meanwhile. */
  private async list(client: Client, options: { timeout: number }): Promise<void> {
    const { world, keys } = this;
    const told = keys.map((key) => this.told(key));
    const listed: string[] = [];
    for await (const name of client.list('', options)) listed.push(name);
    const invented = listed.find((name) => !keys.includes(name));
    if (invented !== undefined) throw new Violation('listing', `nobody has put ${invented}`);
    for (const [at, key] of keys.entries()) {
      const { version = 0, value = null } = world.checks.latest.get(world.keyOf(key)) ?? {};
      if (version !== told[at] || listed.includes(key) === (value !== null)) continue;
      throw new Violation('listing', `${key} at version ${version} is ${value ? 'left out' : 'listed, though absent'}`);
    }
  }

  private async putAndGetBlob(client: Client, options: { timeout: number }): Promise<void> {
    const { checks, random } = this.world;
    const content = random.bytes(8);
    const made = await client.putBlob(content, options);
    this.blobs.set(made, content);
    checks.blobs.add(blobKey(checks.chain.notary, made));
    const [hash, expected] = random.pick([...this.blobs]);
    const found = await client.getBlob(hash, options);
    if (!found || !expected.equals(found)) throw new Violation('durability', `the blob ${hash} is lost or altered`);
  }
}

function tolerate(error: unknown): ErrorCode {
  if (error instanceof RingfortError && STORM_FAILURES.includes(error.code)) return error.code;
  throw error;
}
