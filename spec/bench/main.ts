/** `npm run bench [-- PART…]`. It reads CPU time and memory from /proc, so it needs Linux. */
import { cpus } from 'node:os';
import { faults, rings, size, takeOver } from './alone.ts';
import { busy } from './busy.ts';
import { commands } from './commands.ts';
import { databaseSize, liar, many, overwrites, stalls } from './databases.ts';
import { rows } from './rows.ts';
import { etcdVersion } from './subjects.ts';
import { etcd, release, ycsb } from './versus.ts';

const PARTS: Record<string, () => Promise<void>> = {
  etcd,
  release,
  ycsb,
  faults,
  'take-over': takeOver,
  rings,
  size,
  'db-size': databaseSize,
  overwrites,
  many,
  stalls,
  rows,
  liar,
  commands,
  busy,
};

const asked = process.argv.slice(2);
const chosen = asked.includes('all') ? Object.keys(PARTS) : asked.length > 0 ? asked : ['etcd'];
if (!chosen.every((name) => name in PARTS)) {
  console.error(`Usage: npm run bench [-- all | ${Object.keys(PARTS).join(' ')}]`);
  process.exit(2);
}

const rival = etcdVersion();
console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.versions.node}${rival ? `, etcd ${rival}` : ''}`);
if (!rival) console.log("etcd is not installed (Debian's etcd-server), so only Ringfort is measured.");
for (const name of chosen) await PARTS[name]();
