/** Serves the live picture of a ring. */
import { Option, type Command } from 'commander';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { printResult } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';
import { stopSignal, whenAborted } from '../shell/signals.ts';

async function dashboard(flags: RingOptions & { port: number }): Promise<void> {
  const { startDashboard } = await import('../dashboard/server.ts');
  await withClient(flags, async (client) => {
    const stopped = whenAborted(stopSignal());
    const served = await startDashboard({ client, port: flags.port, timeoutMs: flags.timeout });
    await printResult(flags, { url: served.url }, `The dashboard is at ${served.url} (Ctrl-C stops it).`);
    await stopped;
    await served.close();
  });
}

export function addDashboardCommand(program: Command): void {
  const port = new Option('--port <port>', 'the loopback port to serve on; 0 takes a free one');
  withExamples(
    ringCommand(program, 'dashboard')
      .summary('serve a live picture of the ring')
      .description('Serve a live picture of the ring, for a browser on this machine.')
      .addOption(port.argParser(wholeNumber(0, 65_535)).default(7399))
      .action(dashboard),
    'ringfort dashboard',
    'ringfort dashboard --ring ring/client.json --port 8080',
  );
}
