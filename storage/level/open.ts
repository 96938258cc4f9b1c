/** Opens a node's store, or an empty one with a new id in place of one that cannot be trusted. */
import { existsSync } from 'node:fs';
import { readdir, rename, rm, stat } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { HASH_BYTES, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';
import type { Host } from '../../lib/base/ports.ts';
import { ringIdOf, type Genesis } from '../../lib/ring/genesis.ts';
import { DiskStore, checkOwner } from '../store/disk-store.ts';
import { StoreDamaged, StoreHalted } from '../store/disk.ts';
import type { Owner } from '../store/layout.ts';
import { codeOf, makeFolder, syncFolder } from '../text/files.ts';
import { lockFolder } from './folder-lock.ts';
import { LevelDatabase, checkReadable, explain } from './level.ts';
import { dataPathsOf, readMarker, writeMarker, type DataPaths, type Marker } from './marker.ts';
import { NodeDisk, handBack } from './node-disk.ts';
import { probe } from './probe.ts';
import { Progress, createProgress } from './progress.ts';

interface NodeStoreOptions {
  genesis: Genesis;
  /** The node's id. */
  id: Hex;
  /** After `StoreDamaged`, close the store and open it again to get an empty one. After any other error, stop. */
  onFailure(error: Error): void;
}

/** Up to this size, a store is read in full before it is used. A larger one is left to the scrub. */
const SMALL_STORE_BYTES = 32 * 1024 * 1024;
const PASSING = ['EMFILE', 'ENFILE', 'ENOSPC', 'EDQUOT', 'EIO'];
const PROBE_AFTER_UNCLEAN_STARTS = 3;

async function tableBytesIn(level: string): Promise<number> {
  let bytes = 0;
  for (const name of existsSync(level) ? await readdir(level) : []) {
    if (name.endsWith('.ldb'))
      bytes += await stat(join(level, name)).then(
        ({ size }) => size,
        () => 0,
      );
  }
  return bytes;
}

class Opening {
  private readonly paths: DataPaths;
  private readonly host: Host;
  private readonly options: NodeStoreOptions;
  private readonly owner: Omit<Owner, 'store'>;

  constructor(folder: string, host: Host, options: NodeStoreOptions) {
    this.paths = dataPathsOf(resolve(folder));
    this.host = host;
    this.options = options;
    this.owner = { ring: ringIdOf(options.genesis), node: options.id };
  }

  async run(): Promise<DiskStore> {
    // Once before the lock too, since taking that writes to the folder.
    await this.readOwnMarker().catch((error: unknown) => {
      if (!(error instanceof StoreDamaged)) throw error;
    });
    await makeFolder(this.paths.data);
    const unlock = await lockFolder(this.paths.data);
    try {
      return (await this.openExisting(unlock)) ?? (await this.open(await this.startAfresh(), unlock));
    } catch (error) {
      await unlock();
      await handBack(this.paths);
      throw error;
    }
  }

  private async readOwnMarker(): Promise<Marker | undefined> {
    const marker = await readMarker(this.paths.marker);
    if (marker) checkOwner(marker, this.owner);
    return marker;
  }

  private async openExisting(unlock: () => Promise<void>): Promise<DiskStore | undefined> {
    const { paths, host } = this;
    const outcome = 'Starting with an empty one, to be rebuilt from the peers';
    try {
      const marker = await this.readOwnMarker();
      if (marker && (!marker.opened || existsSync(paths.level))) return await this.open(marker, unlock);
      const missing = marker ? paths.level : paths.marker;
      host.log.warn('store.lost', { missing }, `The store is lost: ${missing} is missing. ${outcome}`);
    } catch (error) {
      if (!(error instanceof StoreDamaged)) throw error;
      const { fault } = error;
      host.log.warn('store.damaged', { fault, setAside: paths.setAside }, `The store is damaged: ${fault}. ${outcome}`);
    }
    return undefined;
  }

  /** The marker goes first, so that a crash on the way leaves a lost store, and never an empty one with the old id. */
  private async startAfresh(): Promise<Marker> {
    const { data, marker: markerPath, progress, level, setAside } = this.paths;
    const keeps = existsSync(level);
    if (keeps) await rm(setAside, { recursive: true, force: true });
    if (keeps) await makeFolder(setAside);
    for (const path of [markerPath, progress, level].filter((each) => existsSync(each))) {
      await (keeps ? rename(path, join(setAside, basename(path))) : rm(path));
      await syncFolder(data);
    }
    const marker = { ...this.owner, store: this.host.random.bytes(HASH_BYTES).toString('hex'), opened: false };
    await writeMarker(markerPath, marker);
    return marker;
  }

  private async open(marker: Marker, unlock: () => Promise<void>): Promise<DiskStore> {
    const { paths, host, options } = this;
    if (!marker.opened && !existsSync(paths.progress)) await createProgress(paths.progress);
    const progress = new Progress(paths.progress);
    let level: LevelDatabase | undefined;
    let isOpen = false;
    try {
      if (progress.standing.condemned) throw new StoreDamaged('a fault was found in it while the node last ran');
      checkReadable(paths.level);
      const isSmall = await this.probeIfDue(progress);
      level = await LevelDatabase.open(paths.level, !marker.opened);
      const disk = new NodeDisk({ paths, level, progress, log: host.log, unlock });
      const onFailure = (error: Error): void => {
        if (!isOpen) return;
        host.log.error(error instanceof StoreDamaged ? 'store.damaged' : 'store.failed', { err: error }, error.message);
        options.onFailure(error);
      };
      const store = await DiskStore.open(disk, host, { genesis: options.genesis, ...marker, onFailure, scrub: true });
      if (isSmall) await store.verify();
      if (!marker.opened) {
        await store.flush();
        progress.record({});
        await writeMarker(paths.marker, { ...marker, opened: true });
      }
      isOpen = true;
      await disk.keepWatch((loss) => store.halt(loss));
      return store;
    } catch (error) {
      await level?.close();
      progress.close();
      throw error;
    }
  }

  /** Counts this start as unclean until it ends cleanly. Returns whether the store is a small one. */
  private async probeIfDue(progress: Progress): Promise<boolean> {
    const tableBytes = await tableBytesIn(this.paths.level);
    const isSmall = tableBytes <= SMALL_STORE_BYTES;
    const { uncleanStarts } = progress.standing;
    const isSuspect = uncleanStarts >= PROBE_AFTER_UNCLEAN_STARTS;
    if (isSuspect && !isSmall) {
      this.host.log.info(
        'store.probing',
        { uncleanStarts },
        'The node keeps ending uncleanly: reading its whole store',
      );
    }
    // Only tables can crash LevelDB: it checks its log as it reads it.
    const probes = tableBytes > 0 && (isSmall || isSuspect);
    if (probes) await probe(this.paths.level);
    progress.record({ uncleanStarts: probes ? 1 : uncleanStarts + 1 });
    return isSmall;
  }
}

/** Refuses a folder that is in use, and a store of another ring, node or later release, and leaves those untouched. */
export async function openNodeStore(folder: string, host: Host, options: NodeStoreOptions): Promise<DiskStore> {
  try {
    return await new Opening(folder, host, options).run();
  } catch (cause) {
    // What may pass by itself is not the caller's mistake, and a service manager should try again.
    if (cause instanceof RingfortError && !PASSING.includes(codeOf(cause.cause))) throw cause;
    throw new Error(
      `cannot open the store in ${folder}: ${messageOf(explain(cause) instanceof StoreHalted ? explain(cause) : cause)}`,
      { cause },
    );
  }
}
