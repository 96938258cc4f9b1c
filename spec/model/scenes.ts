import type { Scene } from './search.ts';

/** Explored by the tests. */
export const QUICK_SCENES: Record<string, Scene> = {
  'two-rounds': { rounds: [2], replaced: 0 },
  'new-epoch': { rounds: [1, 1], replaced: 0 },
  'one-replaced': { rounds: [1, 1], replaced: 1 },
  'two-replaced': { rounds: [1, 1], replaced: 2 },
};

/** Explored only by `npm run explore`. */
export const DEEP_SCENES: Record<string, Scene> = {
  'three-rounds': { rounds: [3], replaced: 0 },
  'retry-then-replace': { rounds: [2, 1], replaced: 1 },
};
