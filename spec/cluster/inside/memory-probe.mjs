// Preloaded into a node run with --expose-gc: for each line on stdin, logs how much memory is still in use.
import { createInterface } from 'node:readline';

createInterface({ input: process.stdin }).on('line', (label) => {
  // Dead buffers are freed in the background, and may still be counted until the next collection.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  console.log(JSON.stringify({ event: 'test.memory', label, bytes: heapUsed + arrayBuffers }));
});
