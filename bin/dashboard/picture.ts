/** Draws the ring: key 0 at the top, clockwise, each node at its position and at the end of its range. */
import { percentDone } from '../../lib/base/text.ts';
import type { KeyLocation, NodeStatus, Status } from '../../lib/client/api.ts';
import { KEY_SPACE, toNumber } from '../../lib/ring/keys.ts';
import { CONDITIONS, conditionOf, describeMargin, describeMembers, describeState } from '../status/describe.ts';
import { badge } from './badge.ts';
import { element, trees, type Tree } from './tree.ts';

const RADIUS = 180;
const SEAT_RADIUS = 124;
const LEAD_STEPS = 24;
const LARGEST_BADGE = 17;
/** A node that is not ready stands out, however many there are. */
const SMALLEST_ALERT_BADGE = 10;
/** Neighbours closer than this part of the circle have no room for two level lines of text each. */
const CROWDED_TURNS = 1 / 17;
/** Below this radius a badge has no room for a label of its own. */
const SMALLEST_LABELLED_BADGE = 3.5;

/** What the page calls the node with this id. */
export type NameOf = (id: string) => string;

/** A node on the circle. Angles are in turns; `from` is its predecessor's, and may be negative. */
interface Placed {
  node: NodeStatus;
  name: string;
  from: number;
  at: number;
}

function turnOf(key: string): number {
  return Number(toNumber(key)) / Number(KEY_SPACE);
}

function round(length: number): number {
  return Math.round(length * 100) / 100;
}

function point(turn: number, radius: number): { x: number; y: number } {
  return { x: round(radius * Math.sin(2 * Math.PI * turn)), y: round(-radius * Math.cos(2 * Math.PI * turn)) };
}

function xy(turn: number, radius: number): string {
  const { x, y } = point(turn, radius);
  return `${x} ${y}`;
}

/** In two halves, since one SVG arc cannot be a whole circle. */
function arc(from: number, to: number): string {
  const half = `A${RADIUS} ${RADIUS} 0 0 1 `;
  return `M${xy(from, RADIUS)}${half}${xy((from + to) / 2, RADIUS)}${half}${xy(to, RADIUS)}`;
}

function place(nodes: NodeStatus[], nameOf: NameOf): Placed[] {
  const turns = nodes.map((node) => turnOf(node.position));
  return nodes.map((node, index) => ({
    node,
    name: nameOf(node.id),
    from: (turns.at(index - 1) as number) - (index === 0 ? 1 : 0),
    at: turns[index] as number,
  }));
}

/** It stops short of the predecessor and runs into its own node, which shows whose it is. */
function drawRange({ node, name, from, at }: Placed, size: number): Tree {
  const start = Math.min(at, from + (size * 1.4) / (2 * Math.PI * RADIUS));
  const end = Math.max(start, at - size / (2 * Math.PI * RADIUS));
  const condition = conditionOf(node);
  return element(
    `g.range.${condition}.${CONDITIONS[condition].tone}`,
    { 'stroke-width': round(Math.max(5, size * 0.7)) },
    element('title', {}, `The range of ${name}: ${Math.round(100 * (at - from))}% of the key space`),
    element('path.track', { d: arc(start, at) }),
    node.progress !== null &&
      element('path', { d: arc(start, start + ((end - start) * percentDone(node.progress)) / 100) }),
  );
}

function levelLabel({ node, name, at }: Placed, size: number): Tree {
  const { x, y } = point(at, RADIUS + size + 13);
  const side = x / (RADIUS + size);
  const anchor = Math.abs(side) < 0.15 ? 'middle' : side > 0 ? 'start' : 'end';
  const top = round(y - 3 + (13 * y) / (RADIUS + size));
  const { words } = CONDITIONS[conditionOf(node)];
  return element(
    'text.label',
    { 'text-anchor': anchor },
    element('tspan.name', { x, y: top }, name),
    element('tspan.state', { x, y: top + 16 }, words),
  );
}

function spokeLabel({ name, at }: Placed, size: number): Tree {
  const onTheRight = at < 0.5;
  const transform = `translate(${xy(at, RADIUS + size + 9)}) rotate(${round(360 * at + (onTheRight ? -90 : 90))})`;
  return element('text.label.spoke', { transform, 'text-anchor': onTheRight ? 'start' : 'end' }, name);
}

function drawNode(placed: Placed, size: number, crowded: boolean, seated: boolean): Tree {
  const { node, name, at } = placed;
  const condition = conditionOf(node);
  const radius = condition === 'ready' ? size : Math.max(size, SMALLEST_ALERT_BADGE);
  const labelled = size >= SMALLEST_LABELLED_BADGE || seated || condition !== 'ready';
  return element(
    `g.node.${condition}.${CONDITIONS[condition].tone}${seated ? '.seated' : ''}`,
    { id: `mark-${node.id}` },
    element('title', {}, `${name}:  ${describeState(node)}`),
    element(
      'g',
      { transform: `translate(${xy(at, RADIUS)}) scale(${round(radius / 10)})` },
      element('circle.halo', { r: seated ? 13 : 10 }),
      badge(condition),
    ),
    labelled && (crowded ? spokeLabel(placed, size) : levelLabel(placed, size)),
  );
}

/** A spiral, clockwise and outwards, that meets the holder's badge from the inside. */
function drawLead(from: number, holder: number, size: number): Tree {
  const turns = (holder - from + 1) % 1;
  const points = Array.from({ length: LEAD_STEPS + 1 }, (_, step) => {
    const angle = (step / LEAD_STEPS) * (Math.PI / 2);
    return xy(from + turns * Math.sin(angle), RADIUS - size - (RADIUS - size - SEAT_RADIUS) * Math.cos(angle));
  });
  return element('path.lead', { d: `M${points.join('L')}` });
}

/** A pin at each replica key, and a line from it to the node that holds the seat. */
function drawSeats({ seats }: KeyLocation, placed: Placed[], size: number, nameOf: NameOf): Tree[] {
  const pin = round(Math.min(12, (0.8 * Math.PI * SEAT_RADIUS) / seats.length));
  const lines = seats.flatMap(({ replicaKey, node }) => {
    const holder = placed.find((candidate) => candidate.node.id === node);
    return holder === undefined ? [] : [drawLead(turnOf(replicaKey), holder.at, size)];
  });
  const pins = seats.map(({ seat, replicaKey, node, version }) =>
    element(
      `g.pin${version === null ? '.silent' : ''}`,
      { transform: `translate(${xy(turnOf(replicaKey), SEAT_RADIUS)})` },
      element('title', {}, `Seat ${seat}, held by ${nameOf(node)}`),
      element('rect', { x: -pin, y: -pin, width: 2 * pin, height: 2 * pin, rx: 6 }),
      element('text', {}, String(seat)),
    ),
  );
  return [...lines, ...pins];
}

function drawCentre(status: Status): Tree {
  const { margin } = status;
  const noun = `${margin < 0 ? 'seat' : 'failure'}${Math.abs(margin) === 1 ? '' : 's'}`;
  const [first, second] = margin < 0 ? [`${noun} short`, 'of a quorum'] : [noun, 'to spare'];
  return element(
    `g.centre.${describeMargin(status).tone}`,
    {},
    element('circle', { r: 80 }),
    element('text.figure', { y: 2 }, String(Math.abs(margin))),
    element('text', { y: 28 }, first),
    element('text', { y: 45 }, second),
  );
}

export function drawPicture(status: Status, location: KeyLocation | undefined, nameOf: NameOf): Tree {
  const placed = place(status.nodes, nameOf);
  const narrowest = placed.reduce((least, { from, at }) => Math.min(least, at - from), 1);
  const size = Math.max(2.5, Math.min(LARGEST_BADGE, 0.3 * narrowest * 2 * Math.PI * RADIUS));
  const crowded = narrowest < CROWDED_TURNS;
  const seated = new Set(location?.seats.map(({ node }) => node));
  const layers = [
    placed.map((one) => drawRange(one, size)),
    trees(location && drawSeats(location, placed, size, nameOf)),
    placed.map((one) => drawNode(one, size, crowded, seated.has(one.node.id))),
  ];
  return element(
    'svg',
    {
      viewBox: crowded ? '-272 -272 544 544' : '-304 -252 608 504',
      role: 'img',
      'aria-label': `The ring. ${describeMembers(status)}`,
    },
    drawCentre(status),
    layers.map((layer) => element('g', {}, layer)),
  );
}
