/** A ring's status in words, the same on the terminal and on the dashboard. */
import { short } from '../../lib/base/bytes.ts';
import { percentDone, plural, startOf, withoutControls } from '../../lib/base/text.ts';
import type { DatabaseStatus, NodeState, NodeStatus, Status } from '../../lib/client/api.ts';
import { printable, size } from '../shell/print.ts';

type Tone = 'good' | 'busy' | 'warning' | 'bad' | 'plain';

/** What to show for a node: a proven lie outweighs whatever state it claims. */
export type Condition = NodeState | 'lying';

export interface Change {
  text: string;
  tone: Tone;
  /** The node that it is about. */
  node?: string;
}

const NAME_CHARACTERS = 48;
const SHOWN_COPIES = 3;
const SHOWN_SERVICES = 5;

export const CONDITIONS: Record<Condition, { words: string; tone: Tone }> = {
  ready: { words: 'ready', tone: 'good' },
  joining: { words: 'joining', tone: 'busy' },
  'catching-up': { words: 'catching up', tone: 'busy' },
  'taking-over': { words: 'taking over', tone: 'busy' },
  releasing: { words: 'releasing', tone: 'busy' },
  down: { words: 'down', tone: 'bad' },
  lying: { words: 'caught lying', tone: 'bad' },
};

export function conditionOf(node: NodeStatus): Condition {
  return node.caughtLying ? 'lying' : node.state;
}

export function describeProgress(progress: { done: number; fetched: number }): string {
  return `${percentDone(progress)}%, ${plural(progress.fetched, 'item')} fetched`;
}

/** A long name would push all else out of sight. */
export function shownName(name: string): string {
  const whole = printable(name);
  return startOf(whole, NAME_CHARACTERS) === whole ? whole : `${startOf(whole, NAME_CHARACTERS - 1)}…`;
}

/** For example "copying database config: 40%, 1.2 MiB fetched". */
export function describeCopies({ copies = [] }: NodeStatus): string[] {
  const shown = copies
    .slice(0, SHOWN_COPIES)
    .map((copy) => `copying database ${shownName(copy.database)}: ${percentDone(copy)}%, ${size(copy.bytes)} fetched`);
  const more = copies.length - shown.length;
  return more > 0 ? [...shown, `copying ${plural(more, 'more database')}`] : shown;
}

export const DATABASE_HEADINGS = { revision: 'Revision', keys: 'Keys', size: 'Size', quota: 'Quota used' };

/** In the order of those headings. */
export function describeDatabase({ revision, keys, bytes, liveBytes, quota }: DatabaseStatus): string[] {
  const used = `${Math.floor((100 * liveBytes) / Math.max(quota, 1))}% of ${size(quota)}`;
  return [revision.toLocaleString('en-US'), keys.toLocaleString('en-US'), size(bytes), used];
}

export const MORE_DATABASES = 'These are the largest; "ringfort db list" names them all.';

export function describeState({ state, caughtLying }: NodeStatus): string {
  const { words } = CONDITIONS[state];
  if (!caughtLying) return words;
  return state === 'ready' ? CONDITIONS.lying.words : `${CONDITIONS.lying.words}, ${words}`;
}

/** Why a node is down, without the address that is shown beside it. */
export function describeReason({ reason, address }: NodeStatus): string | undefined {
  return reason && withoutControls(reason.replace(`cannot reach ${address}: `, ''));
}

/** The names are a node's own word, so they may be anything. */
export function describeDifference({ differingServices = [] }: NodeStatus): string | undefined {
  const shown = differingServices.slice(0, SHOWN_SERVICES).map(shownName);
  const more = differingServices.length - shown.length;
  const names = `${shown.length === 1 ? 'service' : 'services'} ${shown.join(', ')}${more > 0 ? ` and ${more} more` : ''}`;
  return shown.length === 0 ? undefined : `has code that gives other results for the ${names}`;
}

export function describeMargin({ margin }: Status): Change {
  if (margin > 0) return { text: `The weakest range can take ${plural(margin, 'more failure')}.`, tone: 'good' };
  if (margin === 0) return { text: 'The weakest range can take no more failures.', tone: 'warning' };
  return { text: `The weakest range has no quorum: it needs ${plural(-margin, 'more ready seat')}.`, tone: 'bad' };
}

/** For example "4 of 5 nodes are up (1 catching up). The ring has not settled." */
export function describeMembers({ nodes, settled }: Status): string {
  const up = nodes.filter((node) => node.up).length;
  const unusual = Object.entries(CONDITIONS).flatMap(([condition, { words }]) => {
    const count = nodes.filter((node) => conditionOf(node) === condition).length;
    return count === 0 || condition === 'ready' || condition === 'down' ? [] : [`${count} ${words}`];
  });
  const head =
    up === nodes.length ? `All ${up} nodes are up` : `${up} of ${nodes.length} nodes ${up === 1 ? 'is' : 'are'} up`;
  const detail = unusual.length === 0 ? '' : ` (${unusual.join(', ')})`;
  return `${head}${detail}. The ring ${settled ? 'is settled' : 'has not settled'}.`;
}

export function describeRoster({ epoch, faults }: Status): string {
  return `Epoch ${epoch}. Each key has ${plural(3 * faults + 1, 'seat')}, of which ${faults} may be faulty.`;
}

function changesOfNode(before: NodeStatus | undefined, after: NodeStatus): Change[] {
  const changes: Change[] = [];
  const say = (what: string, tone: Tone): void => {
    changes.push({ text: `Node ${short(after.id)} ${what}.`, tone, node: after.id });
  };
  const { words, tone } = CONDITIONS[after.state];
  const why = after.reason ? `: ${describeReason(after)}` : '';
  if (before === undefined) say('joined the ring', 'plain');
  else if (before.address !== null && after.address !== null && before.address !== after.address) {
    say(`moved to ${withoutControls(after.address)}`, 'plain');
  }
  if (before?.state !== after.state)
    say(before?.state === 'down' ? `is back, and ${words}` : `is ${words}${why}`, tone);
  if (after.caughtLying && before?.caughtLying !== true)
    say('was caught lying: it signed two conflicting votes', 'bad');
  const difference = describeDifference(after);
  if (difference && difference !== (before && describeDifference(before))) say(difference, 'warning');
  return changes;
}

/** What happened between two looks at the ring. Progress and counts of replicas are not events. */
export function describeChanges(before: Status, after: Status): Change[] {
  const changes: Change[] = [];
  if (after.epoch !== before.epoch) changes.push({ text: `Epoch ${after.epoch} began.`, tone: 'plain' });
  const former = new Map(before.nodes.map((node) => [node.id, node]));
  for (const node of after.nodes) {
    changes.push(...changesOfNode(former.get(node.id), node));
    former.delete(node.id);
  }
  for (const id of former.keys()) {
    changes.push({ text: `Node ${short(id)} is no longer a member.`, tone: 'plain', node: id });
  }
  if (after.margin !== before.margin) changes.push(describeMargin(after));
  if (after.settled && !before.settled) changes.push({ text: 'The ring has settled.', tone: 'good' });
  return changes;
}
