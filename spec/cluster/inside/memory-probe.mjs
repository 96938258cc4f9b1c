// Preloaded into a node run with --expose-gc: for each line on stdin, logs how much memory is still in use.
import { createInterface } from 'node:readline';

createInterface({ input: process.stdin }).on('line', (label) => {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  console.log(JSON.stringify({ event: 'test.memory', label, bytes: heapUsed + arrayBuffers }));
});
