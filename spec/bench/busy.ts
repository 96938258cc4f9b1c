/** One uid that many clients write to, over links as long as those between cities. */
import { setTimeout as sleep } from 'node:timers/promises';
import { someValue } from './loads.ts';
import { RUN_MS, ms, table } from './measure.ts';
import { startDatabase, startTable, using, type Connection } from './subjects.ts';

const CLIENTS = 16;
const PER_SECOND = 100;
const LINKS = { proxies: true, delayMs: () => 5 + Math.floor(41 * Math.random()) };

const at = (share: number, times: number[]) => times.toSorted((a, b) => a - b)[Math.floor(share * (times.length - 1))];

async function timedPut(client: Connection): Promise<number> {
  const began = performance.now();
  await client.put('hot', someValue());
  return performance.now() - began;
}

async function oneAtATime(clients: Connection[]): Promise<number[]> {
  const times: number[] = [];
  for (const client of clients) times.push(await timedPut(client));
  return times;
}

/** Each put goes to the client that has been idle for longest, or waits at any client if none is. */
async function atRandom(clients: Connection[], forMs: number): Promise<number[]> {
  const idle = [...clients];
  const puts: Promise<number>[] = [];
  const began = performance.now();
  for (let due = 0; due < forMs; due -= (1000 * Math.log(1 - Math.random())) / PER_SECOND) {
    const early = began + due - performance.now();
    if (early > 0) await sleep(early);
    const client = idle.shift();
    const any = clients[Math.floor(Math.random() * clients.length)];
    puts.push(timedPut(client ?? any).finally(() => client && idle.push(client)));
  }
  return Promise.all(puts);
}

export async function busy(): Promise<void> {
  const title = `${PER_SECOND} puts a second from ${CLIENTS} clients to one uid, with 5 to 45 ms each way on each link`;
  const row = table(title, ['uid', 'a lone put, p50 ms', 'p50 ms', 'p99 ms', 'p50 to a lone put']);
  for (const [name, start] of Object.entries({ 'a key': startTable, 'a database': startDatabase })) {
    await using(start(LINKS), async (subject) => {
      const clients = await Promise.all(Array.from({ length: CLIENTS }, () => subject.connect()));
      await atRandom(clients, RUN_MS);
      const times = await atRandom(clients, 3 * RUN_MS);
      // Until the uid no longer counts as busy.
      await sleep(1000);
      const lone = at(0.5, await oneAtATime(clients));
      row(name, ms(lone), ms(at(0.5, times)), ms(at(0.99, times)), `${(at(0.5, times) / lone).toFixed(2)}×`);
    });
  }
}
