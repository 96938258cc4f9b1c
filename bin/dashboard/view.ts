/** Lays out everything that the page shows. */
import { short } from '../../lib/base/bytes.ts';
import { percentDone, withoutControls } from '../../lib/base/text.ts';
import type { KeyLocation, NodeStatus, SeatStatus, Status } from '../../lib/client/api.ts';
import {
  CONDITIONS,
  DATABASE_HEADINGS,
  MORE_DATABASES,
  conditionOf,
  describeCopies,
  describeDatabase,
  describeMargin,
  describeMembers,
  describeProgress,
  describeReason,
  describeState,
  type Change,
  type Condition,
} from '../status/describe.ts';
import { inlineBadge } from './badge.ts';
import type { Search } from './locator.ts';
import { drawPicture, type NameOf } from './picture.ts';
import { element, trees, type Tree, type View } from './tree.ts';

const NEARLY_FULL = 0.9;

interface FeedEvent extends Change {
  number: number;
  at: Date;
}

export interface Scene {
  ring: string;
  hasControls: boolean;
  nameOf: NameOf;
  /** The latest that is known. It is out of date while there is a `failure`. */
  status?: Status;
  failure?: string;
  /** Newest first. */
  feed: FeedEvent[];
}

function drawFacts({ ring, status }: Scene): Tree[] {
  const facts: [string, string | number][] = [['ring', short(ring)]];
  if (status !== undefined) {
    facts.push(['epoch', status.epoch], ['seats per key', 3 * status.faults + 1], ['may be faulty', status.faults]);
  }
  return facts.map(([name, value]) => element('div', {}, element('dt', {}, name), element('dd', {}, String(value))));
}

function verdictOf({ status, failure }: Scene): Change & { detail: string } {
  if (failure !== undefined) {
    const stale = status === undefined ? '' : ' The picture shows its last known state.';
    return { text: 'The ring does not answer.', tone: 'bad', detail: withoutControls(failure) + stale };
  }
  if (status === undefined) return { text: 'Asking the ring…', tone: 'plain', detail: '' };
  return { ...describeMargin(status), detail: describeMembers(status) };
}

function drawLegend(): Tree[] {
  return [
    ...Object.entries(CONDITIONS).map(([condition, { words }]) =>
      element('li', {}, inlineBadge(condition as Condition), words),
    ),
    element('li', {}, element('span.seat', {}, 'n'), 'seat of the key'),
  ];
}

/** `columns` maps each column's classes to its heading. */
function table(columns: Record<string, string>, rows: Tree[]): Tree {
  const headings = Object.entries(columns).map(([name, text]) => element(`th.${name}`, { scope: 'col' }, text));
  return element('table', {}, element('thead', {}, element('tr', {}, headings)), element('tbody', {}, rows));
}

function addressCell(address: string | null): Tree {
  const text = address === null ? 'unknown' : withoutControls(address);
  return element('td.address', { title: text }, text);
}

function button(text: string, action: string, node: NodeStatus, name: string, enabled: boolean): Tree {
  // Not `disabled`, which would throw the keyboard's focus away just after the press.
  const attributes = { 'aria-label': `${text} ${name}`, 'aria-disabled': String(!enabled) };
  return element(`button.${action}`, { ...attributes, 'data-action': action, 'data-node': node.id }, text);
}

function nodeRow(node: NodeStatus, { hasControls, nameOf }: Scene): Tree {
  const name = nameOf(node.id);
  const condition = conditionOf(node);
  const { progress } = node;
  const reason = describeReason(node);
  return element(
    `tr.${condition}.${CONDITIONS[condition].tone}`,
    { id: `node-${node.id}` },
    element('th.id', { scope: 'row', title: node.id }, name),
    element(
      'td.condition',
      {},
      element(
        'span.state',
        {},
        inlineBadge(condition),
        describeState(node),
        progress !== null &&
          element('progress', {
            max: 100,
            value: percentDone(progress),
            'aria-label': `Recovery of ${name}`,
          }),
      ),
      progress !== null && element('small', {}, describeProgress(progress)),
      describeCopies(node).map((words) => element('small.copy', {}, words)),
      reason !== undefined && element('small.reason', {}, reason),
    ),
    addressCell(node.address),
    element('td.replicas', {}, node.up ? node.replicas.toLocaleString('en-US') : '–'),
    hasControls &&
      element(
        'td.actions',
        {},
        button('Kill', 'kill', node, name, node.up),
        button('Restart', 'restart', node, name, true),
      ),
  );
}

function drawNodes({ nodes }: Status, scene: Scene): Tree {
  const columns = { id: 'Node', condition: 'State', address: 'Address', replicas: 'Replicas' };
  return table(
    scene.hasControls ? { ...columns, actions: 'Actions' } : columns,
    nodes.map((node) => nodeRow(node, scene)),
  );
}

function drawDatabases({ databases, moreDatabases }: Status): Tree[] {
  const figures = Object.entries(DATABASE_HEADINGS).map(([name, text]) => [`${name}.amount`, text] as const);
  const rows = databases.map((database) => {
    const name = withoutControls(database.name);
    return element(
      database.liveBytes >= NEARLY_FULL * database.quota ? 'tr.warning' : 'tr',
      {},
      element('th.database', { scope: 'row', title: name }, name),
      describeDatabase(database).map((text, at) => element(`td.${figures[at]?.[0]}`, {}, text)),
    );
  });
  return trees(
    table({ database: 'Database', ...Object.fromEntries(figures) }, rows),
    moreDatabases === true && element('p.note', {}, MORE_DATABASES),
  );
}

/** The highest version that more than f seats claim to have reached, so that no liar can set the standard. */
function vouchedVersion({ seats }: KeyLocation): number | undefined {
  const claims = seats.flatMap(({ version }) => version ?? []).sort((a, b) => b - a);
  return claims[Math.floor((seats.length - 1) / 3)];
}

function versionCell(version: number | null, vouched: number | undefined): Tree {
  if (version === null) return element('td.version.bad', {}, element('em', {}, 'no answer'));
  const remark = vouched === undefined || version === vouched ? undefined : version < vouched ? 'behind' : 'ahead';
  return element(
    'td.version.warning',
    {},
    element('strong', {}, version === 0 ? 'nothing' : String(version)),
    remark !== undefined && [' ', element('em', {}, remark)],
  );
}

function seatRow(
  { seat, replicaKey, node, address, version }: SeatStatus,
  vouched: number | undefined,
  nameOf: NameOf,
): Tree {
  return element(
    'tr',
    {},
    element('th.number', { scope: 'row' }, element(`span.seat${version === null ? '.silent' : ''}`, {}, String(seat))),
    element('td.replica-key', { title: replicaKey }, `${short(replicaKey)}…`),
    element('td.id', { title: node }, nameOf(node)),
    addressCell(address),
    versionCell(version, vouched),
  );
}

function drawSearch({ key, location, failure }: Search, nameOf: NameOf): Tree[] {
  const quoted = element('q', {}, withoutControls(key));
  if (failure !== undefined) return [element('p.alarm', {}, `Cannot locate this key. ${withoutControls(failure)}`)];
  if (location === undefined) return [element('p.note', {}, 'Asking the seats of ', quoted, '…')];
  const vouched = vouchedVersion(location);
  const agreeing = location.seats.filter(({ version }) => version === vouched).length;
  const claim = vouched === 0 ? 'hold nothing for ' : `report version ${vouched} of `;
  const summary =
    vouched === undefined ? 'Too few seats answer for ' : `${agreeing} of ${location.seats.length} seats ${claim}`;
  return [
    table(
      { number: 'Seat', 'replica-key': 'Replica key', id: 'Node', address: 'Address', version: 'Version' },
      location.seats.map((seat) => seatRow(seat, vouched, nameOf)),
    ),
    element('p.note', { role: 'status' }, summary, quoted, '.'),
  ];
}

function drawEvent({ number, at, text: given, tone, node }: FeedEvent, nameOf: NameOf): Tree {
  const hasName = node !== undefined && nameOf(node) !== short(node);
  const text = hasName ? given.replace(`Node ${short(node)}`, nameOf(node)) : given;
  const unnamed = node !== undefined && !text.includes(nameOf(node));
  return element(
    `li.${tone}`,
    { id: `event-${number}` },
    element('time', { datetime: at.toISOString() }, at.toTimeString().slice(0, 8)),
    element('span', {}, withoutControls(text), unnamed && [' ', element('code', {}, nameOf(node))]),
  );
}

export function drawView(scene: Scene, search: Search | undefined): View {
  const { status, hasControls, nameOf } = scene;
  const { text, tone, detail } = verdictOf(scene);
  const current = scene.failure === undefined ? 'div' : 'div.stale';
  return {
    title: `${text} · Ringfort`,
    parts: {
      facts: drawFacts(scene),
      verdict: [element(`p.${tone}`, {}, element('strong', {}, text), ' ', element('span', {}, detail))],
      picture: trees(status && element(current, {}, drawPicture(status, search?.location, nameOf))),
      legend: drawLegend(),
      seats: trees(search && drawSearch(search, nameOf)),
      add: trees(hasControls && element('button', { 'data-action': 'add' }, 'Add a node')),
      nodes: trees(status && element(current, {}, drawNodes(status, scene))),
      databases: trees(status && status.databases.length > 0 && element(current, {}, drawDatabases(status))),
      feed: scene.feed.map((event) => drawEvent(event, nameOf)),
    },
  };
}
