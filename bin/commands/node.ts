import { Option, type Command } from 'commander';
import type { TlsFiles } from '../../actors/transport/certificates.ts';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';
import { LOG_LEVELS } from '../../lib/base/ports.ts';
import type { Misbehaviour } from '../../lib/misbehaviour/modes.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { paceCollections } from '../shell/heap.ts';
import {
  caOption,
  evictAfterOption,
  misbehaveOption,
  nodeUrl,
  seedOption,
  serviceOption,
  serviceTimeoutOption,
  withExamples,
} from '../shell/options.ts';
import { readCa, readTls } from '../shell/reach.ts';
import { loadService } from '../shell/service-loader.ts';
import { catchHangUps, stopSignal, whenAborted } from '../shell/signals.ts';

interface NodeFlags {
  listen?: string;
  advertise?: string;
  seed?: string[];
  evictAfter: number;
  service?: string[];
  serviceTimeout: number;
  metrics?: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsCa?: string;
  logLevel: (typeof LOG_LEVELS)[number];
  misbehave?: Misbehaviour;
}

/** Once it runs, a node's failure is not the caller's usage, and a service manager should restart it. */
function failureOfRunningNode(error: unknown): Failure {
  const refused = error instanceof RingfortError && (error.code === 'DENIED' || error.code === 'WRONG_RING');
  return new Failure(refused ? Exit.denied : Exit.other, `the node stopped: ${messageOf(error)}`);
}

async function runNode(folder: string, flags: NodeFlags): Promise<void> {
  paceCollections();
  const signal = stopSignal();
  const onHangUp = catchHangUps();
  const { listen, advertise, seed: seeds, evictAfter, metrics, logLevel, misbehave } = flags;
  const services = await Promise.all((flags.service ?? []).map(loadService));
  const readTlsFiles = async (): Promise<TlsFiles> => ({ tls: await readTls(flags), ca: await readCa(flags) });
  const { tls, ca } = await readTlsFiles();
  const { startNode } = await import('../../actors/start-node.ts');
  const options = { listen, advertise, seeds, evictAfter, services, metrics, tls, ca, logLevel, misbehave };
  const node = await startNode(folder, { ...options, serviceTimeout: flags.serviceTimeout });
  onHangUp(() => void node.reloadTls(readTlsFiles));
  await Promise.race([node.stopped, whenAborted(signal).then(() => node.stop())]).catch((error: unknown) => {
    throw failureOfRunningNode(error);
  });
}

export function addNodeCommand(program: Command): void {
  const command = program
    .command('node <folder>')
    .summary('run one node')
    .description(
      'Run one node. SIGTERM or Ctrl-C stops it cleanly, and it stays a member. SIGHUP reloads its TLS files.',
    )
    .option('--listen <host:port>', 'where to listen (default: the advertised address)')
    .option('--advertise <url>', 'where others reach this node (default: the address in node.json)', nodeUrl)
    .addOption(seedOption())
    .addOption(evictAfterOption())
    .addOption(serviceOption())
    .addOption(serviceTimeoutOption())
    .option('--metrics <host:port>', 'serve Prometheus metrics there')
    .option('--tls-cert <file>', 'serve wss:// with this certificate chain (PEM)')
    .option('--tls-key <file>', "the certificate's private key (PEM)")
    .addOption(caOption())
    .addOption(new Option('--log-level <level>', 'the least that is logged').choices(LOG_LEVELS).default('info'))
    .addOption(misbehaveOption('be a faulty node, to watch the ring cope'))
    .action(runNode);
  withExamples(
    command,
    'ringfort node ring/node-1',
    'ringfort node ring/node-1 --listen 0.0.0.0:7400 --tls-cert cert.pem --tls-key key.pem',
    'ringfort node ring/node-1 --service counter.js --metrics 127.0.0.1:9400',
  );
}
