/** Puts one key after another into the store of the node folder it is given, and prints each that is acknowledged. */
import { startSystem } from '../../actors/runtime/supervision.ts';
import { readNodeFile } from '../../storage/identity/identity-files.ts';
import { openNodeStore } from '../../storage/level/open.ts';
import { headOf, keyOf, recordingHost } from './samples.ts';

function onFailure(error: Error): never {
  console.log(error.message);
  process.exit(6);
}

const folder = process.argv[2]!;
const host = recordingHost();
const { genesis, credential } = (await readNodeFile(folder)).identity;
const store = await openNodeStore(folder, host, { genesis, id: credential.id, onFailure }).catch(onFailure);
process.stdin.on('close', () => process.exit()).resume();
store.startWriter(startSystem(host, onFailure).root);
for (let n = 0; ; n++) {
  store.putHead(keyOf(n), 0, headOf(`k${n}`, store.slotOf(keyOf(n)) + 1, `value ${n}`));
  await store.synced();
  console.log(n);
}
