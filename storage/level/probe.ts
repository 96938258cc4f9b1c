/** Some damage makes LevelDB abort the process that reads it. A child process finds that out for us. */
import { spawn } from 'node:child_process';
import { createRequire } from 'node:module';
import { StoreDamaged } from '../store/disk.ts';
import { LEVEL_OPTIONS } from './level.ts';

/** Signals that a process brings on itself. Whoever kills the child, or runs it out of memory, condemns no store. */
const CRASHES = ['SIGABRT', 'SIGSEGV', 'SIGBUS', 'SIGILL', 'SIGFPE', 'SIGTRAP'];

/**
 * Scans and looks up every record. Errors are left for the parent to meet. It ends when the parent does. Node itself
 * aborts on a machine that has no threads to spare, so it says when it is past making its own.
 */
const READ_EVERYTHING = `
  const [module, path, options] = process.argv.slice(1);
  process.stdin.on('close', () => process.kill(process.pid, 'SIGKILL')).resume().unref();
  const { Level } = require(module);
  const fs = require('node:fs');
  (async () => {
    await fs.promises.access(path);
    fs.writeSync(1, 'started');
    const db = new Level(path, JSON.parse(options));
    await db.open();
    const keys = db.keys();
    for (let page; (page = await keys.nextv(64)).length > 0; ) for (const key of page) db.getSync(key);
    await db.close();
  })();
`;

/** The signal that ended a reader of the database, if it crashed. */
function crashOf(path: string): Promise<string | undefined> {
  const level = createRequire(import.meta.url).resolve('level');
  const options = JSON.stringify({ ...LEVEL_OPTIONS, createIfMissing: false });
  const child = spawn(process.execPath, ['-e', READ_EVERYTHING, '--', level, path, options], {
    stdio: ['pipe', 'pipe', 'ignore'],
    env: { ...process.env, NODE_OPTIONS: '' },
  });
  return new Promise((resolve) => {
    let hasStarted = false;
    child.once('error', () => resolve(undefined));
    child.once('close', (_, signal) => resolve(hasStarted ? CRASHES.find((crash) => crash === signal) : undefined));
    child.stdout?.on('data', () => (hasStarted = true));
  });
}

/** Throws `StoreDamaged` if reading the database at `path` crashes a process twice over. */
export async function probe(path: string): Promise<void> {
  const signal = (await crashOf(path)) && (await crashOf(path));
  if (signal) throw new StoreDamaged(`reading it crashes LevelDB with ${signal}`);
}
