/** Compiled, never run: each `true` below is an error unless the two types are the same. */
import { defineService, localService, type NodeOptions, type Ring, type RowsOf, type UpdateContext } from 'ringfort';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

declare const ring: Ring;

const undeclared = defineService({
  name: 'bank',
  storage: 'rows',
  updates: {
    pay({ rows, caller }, to: string, amount: number) {
      const left = (rows.get(caller) ?? 0) - amount;
      rows.put(caller, left);
      rows.put(to, (rows.get(to) ?? 0) + amount);
      return left;
    },
  },
  queries: { balance: ({ rows }, id: string) => rows.get(id) ?? 0 },
  alarm({ rows }, name) {
    rows.delete(name);
  },
});
const bank = ring.service(undeclared, 'main');
export const methods: Same<keyof typeof bank, 'pay' | 'balance'> = true;
export const pay: Same<typeof bank.pay, (to: string, amount: number) => Promise<number>> = true;

const declared = defineService({
  name: 'notes',
  storage: 'rows' as RowsOf<{ text: string }>,
  exactTypes: true,
  updates: {
    write({ rows, now, setAlarm }, text: string) {
      rows.put(`${now}`, { text });
      // @ts-expect-error It is not a row.
      rows.put('k', 7);
      setAlarm('a', 1);
    },
  },
  queries: {
    read: ({ rows }, key: string) => rows.get(key)?.text,
    all: ({ rows }) => rows.range({ prefix: '' }),
    // @ts-expect-error A query can only read.
    write2: ({ rows }) => rows.delete('k'),
    // @ts-expect-error Nor has it a time.
    time: ({ now }) => now,
  },
});
const notes = localService(declared).$as('ann');
export const write: Same<typeof notes.write, (text: string) => Promise<null>> = true;
export const read: Same<typeof notes.read, (key: string) => Promise<string | null>> = true;
export const all: Promise<[string, { text: string }][]> = notes.all();

/** One method's annotation does as well. */
const annotated = defineService({
  name: 'counts',
  storage: 'rows',
  updates: { clear: ({ rows }: UpdateContext<number>) => rows.delete('n') },
  queries: { count: ({ rows }) => rows.get('n') },
});
const counts = ring.service(annotated, 'a');
export const count: Same<typeof counts.count, () => Promise<number | undefined>> = true;

export const options: NodeOptions = { services: [undeclared, declared, annotated], serviceTimeout: 500 };
