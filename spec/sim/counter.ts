/** A user's service. It counts as a key's versions do, so the table's checker can judge its results. */
import type { Client, Table } from '../../lib/client/api.ts';
import { defineService } from '../../lib/services/define.ts';
import { Violation } from './violation.ts';

/** Among a run's keys, this one is an entity of the service. */
export const COUNTER = 'the counter';

export const counter = defineService({
  name: 'counter',
  initial: (): string[] => [],
  updates: { add: (marks: string[], mark: string) => ({ state: [...marks, mark], result: marks.length + 1 }) },
  queries: { marks: (marks: string[]) => marks },
});

/** A put adds a mark and is told the count. A get finds the count and the latest mark. */
export function counterAsTable(client: Client, offered: Set<string>): Pick<Table, 'put' | 'get' | 'delete'> {
  return {
    put: async (name, mark, options) => ({
      version: await client.service(counter, name, { timeout: options?.timeout }).add(String(mark)),
    }),
    get: async (name, options) => {
      const marks = await client.service(counter, name, options).marks();
      for (const [at, mark] of marks.entries()) {
        if (!offered.has(mark)) throw new Violation('authenticity', `${name} has "${mark}", which no client has added`);
        if (marks.indexOf(mark) < at) throw new Violation('at most once', `${name} has counted "${mark}" twice`);
      }
      return marks.length === 0 ? undefined : { value: Buffer.from(marks.at(-1)!), version: marks.length };
    },
    delete: () => Promise.reject(new Error('a counter has no delete')),
  };
}
