/** Explains and verifies a stopped node's store. It changes nothing, whatever it finds. */
import type { Hex } from '../../lib/base/bytes.ts';
import type { Host } from '../../lib/base/ports.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { ringIdOf } from '../../lib/ring/genesis.ts';
import { Audit, type Findings } from './audit.ts';
import { StoppedStore } from './stopped-store.ts';

export interface StoreReport extends Findings {
  ring: Hex;
  node: Hex;
  /** Null if the store is lost. */
  store: Hex | null;
  openSlots: number;
}

/** Damage is reported in `faults`. It throws for a folder that is in use, or whose store is not this node's. */
export async function inspectFolder(
  folder: string,
  host: Host,
  signal?: AbortSignal,
  scale = SCALE,
): Promise<StoreReport> {
  const stopped = await StoppedStore.open(folder, signal);
  const { genesis, node, marker, disk } = stopped;
  const findings = {
    epoch: 0,
    tables: [],
    services: [],
    databases: [],
    blobs: 0,
    partialHistories: 0,
    faults: [],
    faultCount: 0,
  };
  const report = { ring: ringIdOf(genesis), node, store: marker?.store ?? null, openSlots: 0, ...findings };
  const audit = new Audit(genesis, host, scale, report);
  const noteFaults = (): void => stopped.faults.splice(0).forEach((fault) => audit.fault(fault));
  try {
    noteFaults();
    if (disk) await stopped.notingDamage(() => audit.run(disk));
    await stopped.notingDamage(async () => {
      const store = await stopped.read(host);
      report.openSlots = store?.openSlots().size ?? 0;
      await store?.verify();
    });
    noteFaults();
    return report;
  } finally {
    await stopped.close();
  }
}
