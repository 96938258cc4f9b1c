/**
 * Reads a stopped node's store, and writes nothing in its folder. LevelDB cannot open a database without rewriting
 * part of it, so it is given a stand-in in the temporary folder: copies of the small files, and links to the tables.
 */
import { constants, existsSync, rmSync } from 'node:fs';
import { access, chmod, copyFile, mkdir, mkdtemp, readdir, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Host } from '../../lib/base/ports.ts';
import { ringIdOf, type Genesis } from '../../lib/ring/genesis.ts';
import { readNodeFile } from '../identity/identity-files.ts';
import { lockFolderUntouched } from '../level/folder-lock.ts';
import { LevelDatabase } from '../level/level.ts';
import { dataPathsOf, readMarker, type DataPaths, type Marker } from '../level/marker.ts';
import { probe } from '../level/probe.ts';
import { readStanding } from '../level/progress.ts';
import { DiskStore, checkOwner } from '../store/disk-store.ts';
import { StoreDamaged, type Disk } from '../store/disk.ts';
import { codeOf, fileError } from '../text/files.ts';

type Undo = () => Promise<void> | void;

async function makeFolderExactly(path: string): Promise<void> {
  await mkdir(path, { recursive: true });
  await chmod(path, 0o700);
}

async function makeStandIn(level: string, standIn: string): Promise<void> {
  await makeFolderExactly(standIn);
  for (const name of await readdir(level)) {
    const path = resolve(level, name);
    if (/^(CURRENT|MANIFEST-\d+|\d+\.log)$/.test(name)) await copyFile(path, join(standIn, name));
    if (!/^\d+\.ldb$/.test(name)) continue;
    await access(path, constants.R_OK);
    // LevelDB reads a table under its former extension too, and never writes one: so it cannot write through the link.
    const link = join(standIn, name.replace('.ldb', '.sst'));
    await symlink(path, link).catch(() => copyFile(path, link));
  }
}

export class StoppedStore {
  readonly genesis: Genesis;
  /** The node's id. */
  readonly node: Hex;
  /** Undefined if the store is lost. */
  marker: Marker | undefined;
  /** The records. Undefined if the node has never run, or if `faults` says why they cannot be read. */
  disk: Disk | undefined;
  /** Damage that opening it showed. */
  readonly faults: string[] = [];
  private readonly paths: DataPaths;
  private readonly undos: Undo[] = [];

  private constructor(folder: string, genesis: Genesis, node: Hex) {
    this.paths = dataPathsOf(folder);
    this.genesis = genesis;
    this.node = node;
  }

  /**
   * Throws for a folder that is in use or out of reach, or whose store is not its node's. Until `close`, the node
   * cannot start. `signal` removes the stand-in at once, for a process that is about to end.
   */
  static async open(folder: string, signal?: AbortSignal): Promise<StoppedStore> {
    const { genesis, credential } = (await readNodeFile(folder)).identity;
    const stopped = new StoppedStore(folder, genesis, credential.id);
    try {
      await stopped.notingDamage(() => stopped.load(signal));
      return stopped;
    } catch (error) {
      await stopped.close();
      const { path } = error as NodeJS.ErrnoException;
      throw path === undefined ? error : fileError(path, error);
    }
  }

  /** The records as a store, which takes no writes and needs no closing. Throws `StoreDamaged` if it lost a batch. */
  async read(host: Host): Promise<DiskStore | undefined> {
    const { disk, marker, genesis } = this;
    return disk && marker && DiskStore.open(disk, host, { genesis, ...marker, onFailure() {} });
  }

  async close(): Promise<void> {
    for (const undo of this.undos.splice(0).reverse()) await undo();
  }

  /** Runs `check`, and adds the damage that it throws to `faults`. */
  async notingDamage(check: () => Promise<void> | void): Promise<void> {
    try {
      await check();
    } catch (error) {
      if (!(error instanceof StoreDamaged)) throw error;
      this.faults.push(error.fault);
    }
  }

  private async load(signal: AbortSignal | undefined): Promise<void> {
    const { paths, undos } = this;
    // What is out of reach must not pass for missing.
    await access(paths.data, constants.X_OK).catch((error: unknown) => {
      if (codeOf(error) === 'EACCES') throw error;
    });
    const marker = await readMarker(paths.marker);
    if (!marker) throw new StoreDamaged('data/store.json is missing');
    checkOwner(marker, { ring: ringIdOf(this.genesis), node: this.node });
    this.marker = marker;

    const scratch = await mkdtemp(join(tmpdir(), 'ringfort-store-'));
    const remove = (): void => rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
    signal?.addEventListener('abort', remove);
    undos.push(remove, () => signal?.removeEventListener('abort', remove));
    for (const path of [scratch, join(scratch, 'lock')]) await makeFolderExactly(path);
    undos.push(await lockFolderUntouched(paths.data, join(scratch, 'lock')));
    if (marker.opened) await this.openRecords(join(scratch, 'level'));
  }

  private async openRecords(standIn: string): Promise<void> {
    const { paths } = this;
    if (!existsSync(paths.level)) throw new StoreDamaged('data/level is missing');
    let highWater = 0;
    await this.notingDamage(() => {
      const standing = readStanding(paths.progress);
      highWater = standing.highWater;
      if (standing.condemned) throw new StoreDamaged('the node found a fault in it while it last ran');
    });
    await makeStandIn(paths.level, standIn);
    await probe(standIn);
    const level = await LevelDatabase.open(standIn, false);
    this.undos.push(() => level.close());
    this.disk = {
      highWater,
      get: (key) => level.get(key),
      snapshot: () => level.snapshot(),
      write: () => Promise.reject(new RingfortError('CLOSED', "a stopped node's store is only read")),
      condemn() {},
      close: () => this.close(),
    };
  }
}
