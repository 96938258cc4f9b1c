/** The gateway of `dev`, which runs in its process. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { startGateway, type Gateway } from '../../actors/gateway/gateway.ts';
import { settle } from '../../actors/gateway/settings.ts';
import { listenOn } from '../../actors/runtime/http.ts';
import { isLoopback, place } from '../../actors/runtime/options.ts';
import type { LogLine } from '../../lib/base/ports.ts';
import type { Ring } from '../../lib/client/api.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { GATEWAY_ADDRESS } from '../shell/options.ts';
import { printLine } from '../shell/print.ts';
import { newsLine } from './words.ts';

const FLAG = '--gateway';

/** Refuses an address that will not do before any node has started. Returns how to serve it once the ring is ready. */
export async function planGateway(listen: string): Promise<(ring: Ring) => Promise<Gateway>> {
  if (!isLoopback(place.safeParse(listen).data?.host ?? '')) {
    const cause = `${FLAG} takes a HOST:PORT on loopback, such as ${GATEWAY_ADDRESS}`;
    throw new Failure(Exit.usage, cause, 'For other machines, run "ringfort gateway".');
  }
  const settings = settle({ listen });
  const trial = createServer((socket) => socket.destroy());
  await listenOn(trial, settings.listen, 'the gateway', FLAG);
  await once(trial.close(), 'close');

  const quiet: LogLine = () => {};
  const warn: LogLine = (_event, _fields, text) =>
    void printLine(newsLine({ name: 'gateway' }, { kind: 'warning', text }));
  const log = { debug: quiet, info: quiet, warn, error: warn };
  return (ring) => startGateway({ ringId: ring.id, db: ring.database('default'), log, flag: FLAG }, settings);
}
