/** The mark for a node's condition. Each has its own shape, so that none is told by colour alone. */
import { CONDITIONS, type Condition } from '../status/describe.ts';
import { element, type Tree } from './tree.ts';

/** Strokes within a circle of radius 10. They are drawn, because fonts differ in which symbols they have. */
const GLYPHS: Record<Condition, string> = {
  ready: 'M-4.4 .3-1.4 3.3 4.4-3',
  joining: 'M-4.5 0h9M0-4.5v9',
  'catching-up': 'M-4.2-3.8-.6 0-4.2 3.8M1.2-3.8 4.8 0 1.2 3.8',
  'taking-over': 'M0-4.8v9M-3.9.7 0 4.6 3.9.7',
  releasing: 'M0 4.8v-9M-3.9-.7 0-4.6 3.9-.7',
  down: 'M-3.5-3.5l7 7M3.5-3.5l-7 7',
  lying: 'M0-4.8V.8M0 4.6v.1',
};

/** Centred on the origin. */
export function badge(condition: Condition): Tree {
  return element(
    `g.badge.${condition}.${CONDITIONS[condition].tone}`,
    {},
    condition === 'lying' ? element('path.plate', { d: 'M0-11 11 0 0 11-11 0Z' }) : element('circle.plate', { r: 9.3 }),
    element('path.glyph', { d: GLYPHS[condition] }),
  );
}

/** For use beside words that say the same. */
export function inlineBadge(condition: Condition): Tree {
  return element('svg.icon', { viewBox: '-12 -12 24 24', 'aria-hidden': 'true' }, badge(condition));
}
