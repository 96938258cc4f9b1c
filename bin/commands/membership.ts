/** How nodes depart: leave and remove. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { isHex, short, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError, noAnswer } from '../../lib/base/errors.ts';
import { percentDone } from '../../lib/base/text.ts';
import type { Client, Status } from '../../lib/client/api.ts';
import { Exit, Failure } from '../shell/failure.ts';
import {
  adminCommand,
  withExamples,
  withReachOptions,
  type AdminOptions,
  type ReachOptions,
} from '../shell/options.ts';
import { printResult } from '../shell/print.ts';
import { withProgress } from '../shell/progress.ts';
import { adminAccess, withAccess } from '../shell/reach.ts';

/** A long wait is for the handover. A ring that does not answer at all should be reported sooner. */
const CONTACT_TIMEOUT_MS = 30_000;
const PROGRESS_POLL_MS = 1000;

function describeHandover({ nodes }: Status): string {
  const waits = nodes.flatMap(({ id, state, progress }) => {
    if (state === 'ready' || state === 'releasing') return [];
    return `${short(id)} ${state}${progress ? ` ${percentDone(progress)}%` : ''}`;
  });
  return ['Handing over', ...waits].join(', ');
}

function awaitHandover(client: Client, id: Hex, timeout: number): Promise<void> {
  return withProgress(async (show) => {
    const handedOver = client.handedOver(id, { timeout }).then(() => true);
    while (!(await Promise.race([handedOver, sleep(PROGRESS_POLL_MS, false)]))) {
      const status = await client.status({ timeout: PROGRESS_POLL_MS }).catch(noAnswer);
      if (status) show(() => describeHandover(status));
    }
  }).catch((error: unknown) => {
    if (!(error instanceof RingfortError) || error.code !== 'UNAVAILABLE') throw error;
    const cause = `node ${short(id)} is no longer a member, but its data is not handed over yet`;
    throw new Failure(Exit.unavailable, cause, 'Keep it running, look at "ringfort status", and ask again to wait on.');
  });
}

async function leave(folder: string, options: ReachOptions & { timeout: number }): Promise<void> {
  const { readNodeFile } = await import('../../storage/identity/identity-files.ts');
  const { identity, url, seeds } = await readNodeFile(folder);
  const { id } = identity.credential;
  const contact = { ...options, timeout: Math.min(options.timeout, CONTACT_TIMEOUT_MS) };
  const epoch = await withAccess({ identity, seeds: [url, ...seeds] }, contact, async (client) => {
    const recorded = await client.changeRoster('leave', id);
    await awaitHandover(client, id, options.timeout);
    return recorded;
  });
  await printResult(options, { id, epoch }, `Node ${short(id)} left in epoch ${epoch}, and its data is handed over.`);
}

async function memberStartingWith(client: Client, prefix: string): Promise<Hex> {
  const [only, ...others] = (await client.status()).nodes.filter(({ id }) => id.startsWith(prefix));
  if (!only) throw new Failure(Exit.usage, `no member's id starts with ${prefix}`, '"ringfort status" lists the ids.');
  if (others.length === 0) return only.id;
  throw new Failure(Exit.usage, `${others.length + 1} members' ids start with ${prefix}`, 'Give more of the id.');
}

async function remove(given: string, options: AdminOptions): Promise<void> {
  const prefix = given.toLowerCase();
  if (!/^[0-9a-f]{1,64}$/.test(prefix)) {
    const nextStep = 'Give its hex digits, or the first few, as "ringfort status" lists them.';
    throw new Failure(Exit.usage, `${JSON.stringify(given)} is not a node's id`, nextStep);
  }
  const { id, epoch } = await withAccess(await adminAccess(options), options, async (client) => {
    const node = isHex(prefix) ? prefix : await memberStartingWith(client, prefix);
    return { id: node, epoch: await client.changeRoster('remove', node) };
  });
  const text = `Node ${short(id)} was removed in epoch ${epoch}. "ringfort status --watch" shows the others take over.`;
  await printResult(options, { id, epoch }, text);
}

export function addMembershipCommands(program: Command): void {
  withExamples(
    withReachOptions(program.command('leave <folder>'), '1h')
      .summary('let a node depart, and wait until its data is handed over')
      .description(
        'Let a node depart for good, and wait until its data is handed over. Keep the node running: it exits by itself. Asking again only waits.',
      )
      .action(leave),
    'ringfort leave ring/node-1',
  );
  withExamples(
    adminCommand(program, 'remove <node-id>', '30s')
      .summary('remove a node, alive or not')
      .description("Remove a node for good, alive or not. The start of a member's id is enough.")
      .action(remove),
    'ringfort remove 3fa9c2d1 --admin ring/admin.json',
  );
}
