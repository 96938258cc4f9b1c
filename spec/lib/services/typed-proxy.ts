/** Compiled, never run: each `true` below is an error unless the two types are the same. */
import { defineService, type Outcome, type Ring, type Service } from 'ringfort';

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

type Json = null | string | Json[] | { [name: string]: Json };

const parts = {
  name: 'notes',
  initial: (): string[] => [],
  updates: {
    pop: (lines: string[]) => ({ state: lines, result: lines.pop() }),
    count: (lines: string[]): Outcome<string[], number> => ({ result: lines.length }),
    add: (lines: string[], line: string) => (line ? { state: [...lines, line], result: true } : { state: lines }),
    clear: () => ({ state: [] }),
  },
  queries: {
    first: (lines: string[]): string | undefined => lines[0],
    nothing: (): void => {},
    nested: (): { a?: number; b: (string | undefined)[]; c: [1, undefined]; d: Uint8Array } => null as never,
    json: (): Json => null,
  },
};

/** Programs that were written against the declared types go on compiling. */
const declared = ring.service(defineService(parts), 'a');
export const first: Same<typeof declared.first, () => Promise<string | undefined>> = true;
export const count: Same<typeof declared.count, () => Promise<null>> = true;

const exactNotes = defineService({ ...parts, exactTypes: true });
export const hosted: Service[] = [counter, exactNotes];
const exact = ring.service(exactNotes, 'a');
type Result<Method extends keyof typeof exact> = Awaited<ReturnType<(typeof exact)[Method]>>;

export const results: [
  Same<Result<'pop'>, string | null>,
  Same<Result<'count'>, number | null>,
  Same<Result<'add'>, boolean | null>,
  Same<Result<'clear'>, null>,
  Same<Result<'first'>, string | null>,
  Same<Result<'nothing'>, null>,
  Same<Result<'nested'>['a'], number | null | undefined>,
  Same<Result<'nested'>['b'], (string | null)[]>,
  Same<Result<'nested'>['c'], [1, null]>,
  Same<Result<'nested'>['d'], Uint8Array>,
] = [true, true, true, true, true, true, true, true, true, true];
export const json: Promise<Json> = exact.json();
