import { Option, type Command } from 'commander';
import { MAX_DEV_NODES } from '../../lib/base/limits.ts';
import type { DevOptions } from '../dev/ring.ts';
import {
  DEV_FOLDER,
  GATEWAY_ADDRESS,
  evictAfterOption,
  faultsOption,
  misbehaveOption,
  serviceOption,
  serviceTimeoutOption,
  wholeNumber,
  withExamples,
} from '../shell/options.ts';
import { printLine } from '../shell/print.ts';
import { loadService } from '../shell/service-loader.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';

async function dev(flags: DevOptions, command: Command): Promise<void> {
  const stopped = whenAborted(stopSignal());
  const given = (option: string): boolean => command.getOptionValueSource(option) === 'cli';
  // One complaint about a bad module is better than one from each node.
  await Promise.all((flags.service ?? []).map(loadService));
  const { DevRing } = await import('../dev/ring.ts');
  const ring = new DevRing({
    ...flags,
    nodes: given('nodes') ? flags.nodes : Math.max(flags.nodes, 3 * flags.faults + 1),
  });
  try {
    await Promise.race([stopped, ring.start(given).then(() => stopped)]);
  } finally {
    await ring.stop();
  }
  await printLine('\nThe ring has stopped.');
}

export function addDevCommand(program: Command): void {
  const command = program
    .command('dev')
    .summary('run a ring on this machine, to try and to develop with')
    .description(
      'Found or reopen a ring on loopback, with one process for each node, and serve its dashboard. A node that is killed starts again after a few seconds. Ctrl-C stops all.',
    )
    .option('--nodes <n>', 'how many nodes a new ring has; at least 3f+1', wholeNumber(1, MAX_DEV_NODES), 5)
    .addOption(faultsOption())
    .option('--dir <dir>', "the ring's folder", DEV_FOLDER)
    .option('--port <port>', "the first node's port in a new ring; the others follow", wholeNumber(2, 65_535), 7400)
    .option('--dashboard-port <port>', "(default: one below the first node's port)", wholeNumber(0, 65_535))
    .addOption(
      new Option('--gateway [host:port]', 'also serve the database "default" by etcd\'s API').preset(GATEWAY_ADDRESS),
    )
    .addOption(serviceOption())
    .addOption(serviceTimeoutOption())
    .addOption(evictAfterOption())
    .addOption(misbehaveOption('make the last node faulty, to watch the ring cope'))
    .action(dev);
  withExamples(
    command,
    'ringfort dev',
    'ringfort dev --misbehave lie',
    'ringfort dev --gateway',
    'ringfort dev --dir big --nodes 9 --faults 2 --port 7500',
  );
}
