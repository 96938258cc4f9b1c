// Stands in for `ringfort node FOLDER`. Each line on stdin names a kind of actor, which throws as soon as one is alive.
import { createInterface } from 'node:readline';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { startNode } from '../../../dist/actors/index.js';

const node = await startNode(process.argv[3]);
for await (const kind of createInterface({ input: process.stdin })) {
  while (node.crash(kind) === 0) await nextTurn();
  console.log(JSON.stringify({ event: 'test.crashed', kind }));
}
