/** Some damage makes LevelDB abort the process that reads it. A child process finds that out for us. */
import { spawn } from 'node:child_process';
import { createRequire } from 'node:module';
import { StoreDamaged } from './disk.ts';
import { LEVEL_OPTIONS } from './level.ts';

/** Signals that a process brings on itself. Whoever kills the child, or runs it out of memory, condemns no store. */
const CRASHES = ['SIGABRT', 'SIGSEGV', 'SIGBUS', 'SIGILL', 'SIGFPE', 'SIGTRAP'];

/** Scans and looks up every record. Errors are left for the parent to meet. It ends when the parent does. */
const READ_EVERYTHING = `
  const [module, path, options] = process.argv.slice(1);
  process.stdin.on('close', () => process.kill(process.pid, 'SIGKILL')).resume().unref();
  const db = new (require(module).Level)(path, JSON.parse(options));
  (async () => {
    await db.open();
    const keys = db.keys();
    for (let page; (page = await keys.nextv(64)).length > 0; ) for (const key of page) db.getSync(key);
  })().catch(() => {}).then(() => db.close());
`;

/** Throws `StoreDamaged` if reading the database at `path` crashes a process. */
export async function probe(path: string): Promise<void> {
  const level = createRequire(import.meta.url).resolve('level');
  const options = JSON.stringify({ ...LEVEL_OPTIONS, createIfMissing: false });
  const child = spawn(process.execPath, ['-e', READ_EVERYTHING, '--', level, path, options], {
    stdio: ['pipe', 'ignore', 'ignore'],
    env: { ...process.env, NODE_OPTIONS: '' },
  });
  const signal = await new Promise<string | null>((resolve) => {
    child.once('error', () => resolve(null)).once('exit', (_, signal) => resolve(signal));
  });
  if (signal && CRASHES.includes(signal)) throw new StoreDamaged(`reading it crashes LevelDB with ${signal}`);
}
