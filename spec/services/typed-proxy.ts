/** Compiled, never run: each `true` below is an error unless the two types are the same. */
import { defineService, type Ring } from 'ringfort';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

const counter = defineService({
  name: 'counter',
  initial: () => 0,
  updates: {
    add: (state, by: number) => ({ state: state + by, result: state + by }),
    reset: () => ({ state: 0 }),
  },
  queries: { isAbove: (state, limit: number) => state > limit },
});

declare const ring: Ring;
const visits = ring.service(counter, 'visits');

export const methods: Same<keyof typeof visits, 'add' | 'reset' | 'isAbove'> = true;
export const add: Same<typeof visits.add, (by: number) => Promise<number>> = true;
export const reset: Same<typeof visits.reset, () => Promise<null>> = true;
export const isAbove: Same<typeof visits.isAbove, (limit: number) => Promise<boolean>> = true;
