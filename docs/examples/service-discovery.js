// Run several: node docs/examples/service-discovery.js .ringfort/client.json ADDRESS
import { once } from 'node:events';
import { connect } from 'ringfort';

const [file, address] = process.argv.slice(2);
const db = (await connect(file)).database('services');
const span = { prefix: 'web/' };

/** Returns when the lease may have ended, as after an outage. */
async function register() {
  const lease = await db.lease({ ttl: 3000 });
  await db.put(span.prefix + address, 'up', { lease: lease.id });
  if (!lease.signal.aborted) await once(lease.signal, 'abort');
}

/** Reads at one revision and watches from just after it, so no change falls between the two. */
async function follow() {
  const { revision } = await db.info();
  const live = new Set();
  const show = () => console.log('live:', [...live].sort((a, b) => a.localeCompare(b)).join(' '));
  for await (const { key } of db.scan(span, { revision })) live.add(key);
  show();
  for await (const { events } of db.watch(span, { afterRevision: revision })) {
    for (const { type, key } of events) {
      if (type === 'put') live.add(key);
      else live.delete(key);
    }
    show();
  }
}

async function keepDoing(work) {
  const passing = ['UNAVAILABLE', 'OUTCOME_UNKNOWN', 'LEASE_EXPIRED', 'COMPACTED'];
  for (;;) await work().catch((error) => passing.includes(error.code) || Promise.reject(error));
}

await Promise.all([keepDoing(register), keepDoing(follow)]);
