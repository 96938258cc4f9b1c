// Takes a lock and registers itself under a lease, prints the token, and renews both until it is killed.
import { connect } from '../../../dist/actors/index.js';

const [file, name] = process.argv.slice(2);
const db = (await connect(file, { timeout: 45_000 })).database(name);
const lock = await db.lock('leader', { ttl: 3000 });
const lease = await db.lease({ ttl: 3000 });
await db.put('members/holder', 'here', { lease: lease.id });
console.log(`holds ${lock.token}`);
process.stdin.resume();
