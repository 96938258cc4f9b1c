// Change settings: node docs/examples/configuration.js .ringfort/client.json min=2 max=8
// Follow them:     node docs/examples/configuration.js .ringfort/client.json
import { connect } from 'ringfort';

const [file, ...changes] = process.argv.slice(2);
const ring = await connect(file);
const db = ring.database('config');
const span = { prefix: 'pool/' };
const settingsIn = ({ rows }) =>
  Object.fromEntries(rows.map(({ key, value }) => [key.slice(span.prefix.length), Buffer.from(value).toString()]));

if (changes.length > 0) {
  // The rule holds whoever else writes meanwhile: after a conflict, the function runs again.
  await db.transact(async (tx) => {
    for (const [name, value] of changes.map((change) => change.split('='))) tx.put(span.prefix + name, value);
    const { min, max } = settingsIn(await tx.range(span));
    if (Number(min) > Number(max)) throw new Error('min may not be above max');
  });
} else {
  const first = await db.range(span);
  console.log(settingsIn(first));
  // Each item is a whole revision, so a follower never sees half of a change.
  for await (const { revision } of db.watch(span, { afterRevision: first.revision })) {
    console.log(settingsIn(await db.range(span, { revision })));
  }
}
await ring.close();
