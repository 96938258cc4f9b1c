/** One line for each message of the protocol. Chord's upkeep and the network's own talk are left out. */
import { short } from '../../lib/base/bytes.ts';
import { STABILIZE, STEP } from '../../lib/net/chord/messages.ts';
import { ADDRESS, CLOCK, EPOCH, IDLE, LEVEL } from '../../lib/net/messages.ts';
import type { Statement } from '../../lib/ring/statement.ts';
import type { Checks } from './checks.ts';
import type { Envelope, Wire } from './wire.ts';

interface Traced {
  readonly wire: Wire;
  readonly checks: Checks;
  note(who: string, text: string): void;
}

export const UPKEEP = new Set([STABILIZE, STEP, ADDRESS, CLOCK, EPOCH, IDLE, LEVEL].map(({ name }) => name));
const LONGEST = 100;

export function traceMessages(world: Traced): void {
  world.wire.watchers.add((envelope) => {
    if (UPKEEP.has(envelope.name)) return;
    const dropped = world.wire.drops(envelope) ? ' (dropped)' : '';
    world.note(envelope.from, `→ ${envelope.to} ${describe(world, envelope)}${dropped}`);
  });
}

export function describeStatement(
  world: Traced,
  { kind, key, slot, epoch, round, digest, lockedAt }: Statement,
): string {
  const lock = lockedAt ? `locked on ${short(digest)} in ${lockedAt.epoch}.${lockedAt.round}` : 'with no lock';
  const what = kind === 'roundChange' ? lock : `for ${short(digest)}`;
  return `${kind} ${world.checks.nameOf(key)} slot ${slot} round ${epoch}.${round} ${what}`;
}

function describe(world: Traced, { name, message, statements }: Envelope): string {
  if (statements.length > 0) return statements.map((each) => describeStatement(world, each)).join('; ');
  if (message.kind === 'refusal') return `refuses ${name}: ${message.reason}`;
  const body = render(world, message.body);
  const verb = { notice: '', call: 'asks ', result: 'answers ' }[message.kind];
  return `${verb}${name} ${body.length > LONGEST ? `${body.slice(0, LONGEST)}…` : body}`;
}

function render(world: Traced, raw: unknown): string {
  if (Array.isArray(raw)) return `[${raw.map((each) => render(world, each)).join(' ')}]`;
  if (!Buffer.isBuffer(raw)) return String(raw);
  if (raw.length === 32) return world.checks.nameOf(raw.toString('hex'));
  if (raw.length > LONGEST) return `(${raw.length} bytes)`;
  const text = raw.toString('latin1');
  return /^[ -~]+$/.test(text) ? `"${text}"` : `(${raw.length} bytes)`;
}
