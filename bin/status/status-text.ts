/** A ring's status for a terminal, a pipe or a program. */
import { short } from '../../lib/base/bytes.ts';
import { withoutControls } from '../../lib/base/text.ts';
import type { NodeStatus, Status } from '../../lib/client/api.ts';
import { columns, note, printBytes, printJson, printLine, printable } from '../shell/print.ts';
import {
  DATABASE_HEADINGS,
  MORE_DATABASES,
  describeCopies,
  describeDatabase,
  describeMargin,
  describeMembers,
  describeProgress,
  describeReason,
  describeRoster,
  describeState,
  shownName,
  describeDifference,
} from './describe.ts';
import type { Sighting } from './follow.ts';

const RECENT_CHANGES = 8;
const HOME = '\x1b[H';
const CLEAR_LINE = '\x1b[2K';
const CLEAR_BELOW = '\x1b[J';
const WRAP_OFF = '\x1b[?7l';
const WRAP_ON = '\x1b[?7h';

function nodeRow(node: NodeStatus): string[] {
  return [
    short(node.id),
    short(node.position),
    node.address === null ? 'unknown' : printable(node.address),
    node.up ? node.replicas.toLocaleString('en-US') : '-',
    describeState(node) + (node.progress ? ` (${describeProgress(node.progress)})` : ''),
  ];
}

function nodeTable(nodes: NodeStatus[]): string[] {
  return columns([['NODE', 'POSITION', 'ADDRESS', 'REPLICAS', 'STATE'], ...nodes.map(nodeRow)]).split('\n');
}

function summary(status: Status): string[] {
  return [describeRoster(status), describeMembers(status), describeMargin(status).text];
}

/** Why nodes are down, and what others are copying. */
function remarks({ nodes }: Status): string[] {
  return nodes.flatMap((node) => {
    const states = [...(node.reason ? [`down: ${describeReason(node)}`] : []), ...describeCopies(node)];
    const news = [...states.map((words) => `is ${words}`), describeDifference(node) ?? []].flat();
    return news.map((words) => `Node ${short(node.id)} ${words}.`);
  });
}

/** At most `rows` lines, with the blank one that ends it. */
function databaseTable({ databases, moreDatabases }: Status, rows = Infinity): string[] {
  const isCut = moreDatabases ?? databases.length > rows - 2;
  const shown = databases.slice(0, Math.max(0, rows - (isCut ? 3 : 2)));
  if (shown.length === 0) return [];
  const headings = ['Database', ...Object.values(DATABASE_HEADINGS)].map((heading) => heading.toUpperCase());
  const table = columns([headings, ...shown.map((each) => [shownName(each.name), ...describeDatabase(each)])]);
  return [...table.split('\n'), ...(isCut ? [MORE_DATABASES] : []), ''];
}

export function statusText(status: Status): string {
  return [...nodeTable(status.nodes), '', ...databaseTable(status), ...remarks(status), ...summary(status)].join('\n');
}

/** When there is no room for every node, those that are not simply ready come first. */
function fittedTable(nodes: NodeStatus[], rows: number): string[] {
  if (nodes.length < rows) return nodeTable(nodes);
  const isWell = (node: NodeStatus): number => Number(node.state === 'ready' && !node.caughtLying);
  const shown = nodes.toSorted((a, b) => isWell(a) - isWell(b)).slice(0, Math.max(0, rows - 2));
  return [...nodeTable(shown), `and ${nodes.length - shown.length} more`];
}

/** At most `rows` lines, since a screen that scrolls cannot be drawn over. */
export function screenLines({ status, failure }: Sighting, recent: string[], rows: number): string[] {
  const head = failure ? [`The ring does not answer. ${withoutControls(failure.message)}`] : [];
  if (failure && status) head.push('Its last known state:');
  if (status) head.push(...summary(status), ...remarks(status).slice(0, Math.floor(rows / 4)), '');
  const tail = ['', ...recent.slice(-Math.ceil(rows / 4))];
  const table = status ? fittedTable(status.nodes, rows - head.length - tail.length) : [];
  const large = status ? databaseTable(status, rows - head.length - table.length - tail.length) : [];
  return [...head, ...table, ...tail.toSpliced(1, 0, ...large)].slice(0, rows);
}

export function redrawnScreen(): (sighting: Sighting) => Promise<void> {
  let recent: string[] = [];
  let drawn = '';
  process.stdout.on('resize', () => (drawn = ''));
  return async (sighting) => {
    const time = new Date().toTimeString().slice(0, 8);
    recent = [...recent, ...sighting.changes.map(({ text }) => `${time}  ${text}`)].slice(-RECENT_CHANGES);
    const lines = screenLines(sighting, recent, (process.stdout.rows || 24) - 1);
    const screen = lines.map((line) => `${CLEAR_LINE}${line}\n`).join('');
    // Each drawing leaves the terminal's modes as they were, so nothing needs restoring however the command ends.
    if (screen !== drawn) await printBytes(`${HOME}${WRAP_OFF}${screen}${WRAP_ON}${CLEAR_BELOW}`);
    drawn = screen;
  };
}

export async function linePerChange({ changes }: Sighting): Promise<void> {
  for (const { text } of changes) await printLine(`${new Date().toISOString()} ${text}`);
}

/** Every line on stdout is a status. That the ring does not answer goes to stderr. */
export function jsonPerChange(): (sighting: Sighting) => Promise<void> {
  let printed: string | undefined;
  return async ({ status, failure, changes }) => {
    const current = failure ? undefined : JSON.stringify(status);
    if (failure) for (const { text } of changes) note(text);
    else if (current !== printed) await printJson(status);
    printed = current;
  };
}
