/** One thread of a sweep. It takes the next seed from a counter that all the threads share. */
import { parentPort, workerData } from 'node:worker_threads';
import { runSeed } from './run.ts';
import { summaryOf } from './tally.ts';

const { next, last } = workerData as { next: Int32Array; last: number };

// Refusals are errors, and their stacks would be a large part of the cost. A replay has them.
Error.stackTraceLimit = 0;
for (let seed = Atomics.add(next, 0, 1); seed <= last; seed = Atomics.add(next, 0, 1)) {
  parentPort!.postMessage(summaryOf(await runSeed(seed)));
}
