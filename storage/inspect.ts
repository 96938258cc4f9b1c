/** Explains and verifies a stopped node's store. It sets nothing aside and marks nothing, whatever it finds. */
import { existsSync } from 'node:fs';
import type { Hex } from '../lib/bytes.ts';
import { RingfortError } from '../lib/errors.ts';
import type { Host } from '../lib/ports.ts';
import { ringIdOf, type Genesis } from '../lib/ring/genesis.ts';
import { Audit, type Findings } from './audit.ts';
import { DiskStore, checkOwner } from './disk-store.ts';
import { StoreDamaged, type Disk } from './disk.ts';
import { lockFolder } from './folder-lock.ts';
import { readNodeFile } from './identity-files.ts';
import { LevelDatabase } from './level.ts';
import { dataPathsOf, readMarker, type DataPaths, type Marker } from './marker.ts';
import { probe } from './probe.ts';
import { readStanding } from './progress.ts';

export interface StoreReport extends Findings {
  ring: Hex;
  node: Hex;
  /** Null if the store is lost. */
  store: Hex | null;
  openSlots: number;
}

class Inspection {
  readonly report: StoreReport;
  private readonly paths: DataPaths;
  private readonly host: Host;
  private readonly genesis: Genesis;
  private readonly audit: Audit;

  constructor(folder: string, host: Host, genesis: Genesis, node: Hex) {
    this.paths = dataPathsOf(folder);
    this.host = host;
    this.genesis = genesis;
    const findings = { epoch: 0, tables: [], services: [], blobs: 0, partialHistories: 0, faults: [], faultCount: 0 };
    this.report = { ring: ringIdOf(genesis), node, store: null, openSlots: 0, ...findings };
    this.audit = new Audit(genesis, host, this.report);
  }

  async run(): Promise<void> {
    const { paths, report } = this;
    await this.notingDamage(async () => {
      const marker = await readMarker(paths.marker);
      if (!marker) throw new StoreDamaged('data/store.json is missing');
      checkOwner(marker, report);
      report.store = marker.store;
      const unlock = await lockFolder(paths.data);
      try {
        if (marker.opened) await this.examine(marker);
      } finally {
        await unlock();
      }
    });
  }

  private async examine(marker: Marker): Promise<void> {
    const { paths, genesis, host } = this;
    if (!existsSync(paths.level)) throw new StoreDamaged('data/level is missing');
    let highWater = 0;
    await this.notingDamage(async () => {
      const standing = readStanding(paths.progress);
      highWater = standing.highWater;
      if (standing.condemned) throw new StoreDamaged('the node found a fault in it while it last ran');
    });
    await probe(paths.level);
    const level = await LevelDatabase.open(paths.level, false);
    const disk: Disk = {
      highWater,
      get: (key) => level.get(key),
      snapshot: () => level.snapshot(),
      write: () => Promise.reject(new RingfortError('CLOSED', 'an inspection writes nothing')),
      condemn() {},
      close: () => level.close(),
    };
    try {
      await this.notingDamage(() => this.audit.run(disk));
      const store = await DiskStore.open(disk, host, { genesis, ...marker, onFailure() {} });
      this.report.openSlots = store.openSlots().size;
      await store.verify();
    } finally {
      await disk.close();
    }
  }

  private async notingDamage(check: () => Promise<void>): Promise<void> {
    try {
      await check();
    } catch (error) {
      if (!(error instanceof StoreDamaged)) throw error;
      this.audit.fault(error.fault);
    }
  }
}

/** Damage is reported in `faults`. It throws for a folder that is in use, or whose store is not this node's. */
export async function inspectFolder(folder: string, host: Host): Promise<StoreReport> {
  const { identity } = await readNodeFile(folder);
  const inspection = new Inspection(folder, host, identity.genesis, identity.credential.id);
  await inspection.run();
  return inspection.report;
}
