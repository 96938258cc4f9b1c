/** Shows who is up, and how many more failures the ring can take: once, or as it changes. */
import type { Command } from 'commander';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Client, Status } from '../../lib/client/api.ts';
import { ringCommand, withExamples, type RingOptions } from '../shell/options.ts';
import { printResult } from '../shell/print.ts';
import { clientAccess, withAccess, withClient } from '../shell/reach.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';
import { followStatus, type Sighting } from '../status/follow.ts';
import { jsonPerChange, linePerChange, redrawnScreen, statusText } from '../status/status-text.ts';

/** Waiting mends an unreachable ring, but not a refused credential or a bad file. */
function isPassing(failure: Error): boolean {
  return failure instanceof RingfortError && failure.code === 'UNAVAILABLE';
}

function chooseDisplay({ json }: RingOptions): (sighting: Sighting) => Promise<void> {
  if (json) return jsonPerChange();
  return process.stdout.isTTY && process.env.TERM !== 'dumb' ? redrawnScreen() : linePerChange;
}

async function watch(flags: RingOptions): Promise<void> {
  const access = await clientAccess(flags);
  const signal = stopSignal();
  const show = chooseDisplay(flags);
  let client: Client | undefined;
  // Settles once connected. The client then stays open until the command stops.
  const connect = (): Promise<Client> =>
    new Promise((resolve, reject) => {
      withAccess(access, flags, (connected) => {
        resolve(connected);
        return whenAborted(signal);
      }).catch(reject);
    });
  const ask = async (): Promise<Status> => (client ??= await connect()).status({ signal });
  const follow = async (): Promise<void> => {
    for await (const sighting of followStatus(ask, signal)) {
      if (sighting.failure && !isPassing(sighting.failure)) throw sighting.failure;
      await show(sighting);
    }
  };
  // Connecting cannot be aborted, and Ctrl-C should not wait for it.
  await Promise.race([follow(), whenAborted(signal)]);
}

async function status(flags: RingOptions & { watch?: boolean }): Promise<void> {
  if (flags.watch) return watch(flags);
  const found = await withClient(flags, (client) => client.status());
  await printResult(flags, found, statusText(found));
}

export function addStatusCommand(program: Command): void {
  withExamples(
    ringCommand(program, 'status')
      .summary('show the nodes, and how many more failures the ring can take')
      .description('Show the nodes, and how many more failures the weakest range can take.')
      .option('--watch', 'keep going: redraw on a terminal, and print each change on a pipe')
      .action(status),
    'ringfort status',
    'ringfort status --watch',
    'ringfort status --json | jq .settled',
  );
}
