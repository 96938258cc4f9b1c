// Run several: node docs/examples/leader-election.js .ringfort/client.json NAME
import { once } from 'node:events';
import { connect } from 'ringfort';

const [file, name] = process.argv.slice(2);
const db = (await connect(file)).database('jobs');

for (;;) {
  console.log(`${name} stands by`);
  const lock = await db.lock('scheduler', { ttl: 3000 });
  // The comparison is the fence: a leader that has stalled and lost its place cannot write.
  const asLeader = (success) => db.txn({ compare: [{ key: lock.key, createRevision: lock.token }], success });

  const { succeeded } = await asLeader([{ put: 'leader', value: name }]);
  if (succeeded) console.log(`${name} leads with token ${lock.token}`);

  // The leader's work goes here, and has to stop when the signal aborts.
  if (!lock.signal.aborted) await once(lock.signal, 'abort');
  console.log(`${name} no longer leads`);
}
