/** Serves etcd's API from a database. What that takes is loaded only when the command runs. */
import { Option, type Command } from 'commander';
import type { ServerTls } from '../../actors/gateway/settings.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { LOG_LEVELS } from '../../lib/base/ports.ts';
import { databaseOption } from '../shell/database-options.ts';
import { Exit, Failure } from '../shell/failure.ts';
import {
  GATEWAY_ADDRESS,
  durationOption,
  repeated,
  ringCommand,
  withExamples,
  type RingOptions,
} from '../shell/options.ts';
import { readPem, readTls, withClient } from '../shell/reach.ts';
import { catchHangUps, stopSignal, whenAborted } from '../shell/signals.ts';

/** The gateway starts without a quorum too, and `/health` then says so. */
const FIRST_READ_MS = 2000;

interface GatewayFlags extends RingOptions {
  db: string;
  listen: string;
  advertise?: string[];
  tlsCert?: string;
  tlsKey?: string;
  clientCa?: string;
  allowAnyone?: boolean;
  progressInterval: number;
  metrics?: string;
  logLevel: (typeof LOG_LEVELS)[number];
}

async function readServerTls(flags: GatewayFlags): Promise<ServerTls | undefined> {
  const tls = await readTls(flags);
  if (flags.clientCa === undefined) return tls;
  if (!tls) throw new Failure(Exit.usage, '--client-ca needs TLS', 'Also pass --tls-cert and --tls-key.');
  return { ...tls, ca: await readPem(flags.clientCa, '--client-ca') };
}

async function runGateway(flags: GatewayFlags): Promise<void> {
  const stopped = whenAborted(stopSignal());
  const onHangUp = catchHangUps();
  const { settle } = await import('../../actors/gateway/settings.ts');
  const settings = settle({ ...flags, tls: await readServerTls(flags) });
  const { startGateway } = await import('../../actors/gateway/gateway.ts');
  const { openLog } = await import('../../actors/runtime/log.ts');
  await withClient(flags, async (client) => {
    const db = client.database(flags.db);
    await db.info({ timeout: FIRST_READ_MS }).catch((error: unknown) => {
      if (error instanceof RingfortError && error.code === 'DENIED') throw error;
    });
    const gateway = await startGateway({ ringId: client.id, db, log: await openLog(flags.logLevel) }, settings);
    onHangUp(() => void gateway.reloadTls(() => readServerTls(flags)));
    const failure = await Promise.race([stopped, gateway.failed]);
    await gateway.stop();
    if (failure) throw failure;
  });
}

export function addGatewayCommand(program: Command): void {
  const command = ringCommand(program, 'gateway')
    .summary("serve etcd's API from a database")
    .description(
      "Serve etcd's v3 API, gRPC and JSON on one port, from one database. Whoever reaches it acts with its client file. SIGTERM or Ctrl-C lets its calls finish and stops it. SIGHUP reloads its TLS files.",
    )
    .addOption(databaseOption('the database to serve').makeOptionMandatory())
    .option('--listen <host:port>', 'where to listen', GATEWAY_ADDRESS)
    .option('--advertise <url>', 'where clients reach it, if by a name or through a proxy; may be repeated', repeated())
    .option('--tls-cert <file>', 'serve TLS with this certificate chain (PEM)')
    .option('--tls-key <file>', "the certificate's private key (PEM)")
    .option('--client-ca <file>', 'let in only clients with a certificate from this authority (PEM)')
    .option('--allow-anyone', 'let anyone who reaches an address other than loopback connect, with no certificate')
    .addOption(
      durationOption(
        '--progress-interval <time>',
        'how often a quiet watch with progress_notify is told the revision',
        '5s',
      ),
    )
    .option('--metrics <host:port>', 'serve Prometheus metrics there')
    .addOption(new Option('--log-level <level>', 'the least that is logged').choices(LOG_LEVELS).default('info'))
    .action(runGateway);
  withExamples(
    command,
    'ringfort gateway --db default',
    'ringfort gateway --db patroni --ring app.json --metrics 127.0.0.1:9379',
    'ringfort gateway --db config --listen 10.0.0.5:2379 --tls-cert cert.pem --tls-key key.pem --client-ca ca.pem',
  );
}
