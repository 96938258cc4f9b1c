import { createHash } from 'node:crypto';
import { expect } from 'chai';
import { connectAs } from '../../actors/client/connect.ts';
import type { Client, KeyVersion } from '../../lib/client/api.ts';
import type { CallOptions } from '../../lib/client/quorum/deadline.ts';
import { readClientFile } from '../../storage/identity/identity-files.ts';
import { until } from '../support/until.ts';

export async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = [];
  for await (const item of items) found.push(item);
  return found;
}

/** Leaves the iteration open. */
export async function take<T>(items: AsyncIterator<T>, count: number): Promise<T[]> {
  const found: T[] = [];
  while (found.length < count) {
    const { done, value } = await items.next();
    if (done) break;
    found.push(value);
  }
  return found;
}

/** As `3:green`, or `4:-` for a delete. Padding is left out. */
export function told(versions: KeyVersion[]): string[] {
  return versions.map(({ version, value }) => `${version}:${value ? Buffer.from(value).toString().trimEnd() : '-'}`);
}

/** What `told` makes of the versions that `write` wrote. */
export function written(first: number, last: number): string[] {
  return Array.from({ length: last - first + 1 }, (_, at) => `${first + at}:v${first + at}`);
}

export async function write(client: Pick<Client, 'put'>, key: string, first: number, last: number, bytes = 0) {
  for (let version = first; version <= last; version++) {
    expect(await client.put(key, `v${version}`.padEnd(bytes))).to.deep.equal({ version });
  }
}

/** A write is acknowledged before its last seats have it. */
export function untilEverySeatHas(client: Client, key: string, version: number) {
  const hasIt = async () => (await client.locate(key)).seats.every((seat) => seat.version === version);
  return until(`every seat has version ${version} of ${key}`, hasIt);
}

export function hashOf(content: string | Buffer): string {
  return createHash('sha256').update(content).digest('hex');
}

/** The client as the command line has it. Whoever opens it closes it. */
export async function openClientFile(file: string): Promise<Client> {
  const { identity, seeds } = await readClientFile(file);
  return connectAs(identity, seeds, { timeout: 45_000 });
}

export async function servicesIn(client: Pick<Client, 'eachService'>, options?: CallOptions): Promise<string[]> {
  return (await all(client.eachService(options))).sort();
}
