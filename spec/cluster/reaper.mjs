// Is told what the tests have started and made. Its input ends when they do, however they do, and it clears the rest.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';

const left = new Set();
for await (const line of createInterface({ input: process.stdin })) {
  const [held, pidOrFolder] = JSON.parse(line);
  if (held) left.add(pidOrFolder);
  else left.delete(pidOrFolder);
}

for (const pid of [...left].filter(Number.isInteger)) {
  try {
    process.kill(pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}
for (const folder of left) {
  if (typeof folder === 'string') rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
}
