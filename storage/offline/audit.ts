/** Counts a disk's records and checks every proof in them. Unlike the store, it goes on past a fault. */
import { fromHex, type Hex } from '../../lib/base/bytes.ts';
import { Malformed } from '../../lib/base/errors.ts';
import type { Host } from '../../lib/base/ports.ts';
import { summaryOf } from '../../lib/database/summary.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { blob, isBlobOf } from '../../lib/protocol/blob.ts';
import { hashOfVersion, isProven, oldestKept, type Head, type Version } from '../../lib/protocol/head.ts';
import { crownOf } from '../../lib/protocol/large.ts';
import type { DatabaseSummary } from '../../lib/protocol/reports.ts';
import { Chain, chainEntry } from '../../lib/ring/chain.ts';
import type { Genesis } from '../../lib/ring/genesis.ts';
import { seatOffset, shift } from '../../lib/ring/keys.ts';
import { DATABASES, isLargeService } from '../../lib/services/table.ts';
import { decode } from '../../lib/wire/codec.ts';
import { FieldReader } from '../../lib/wire/fields.ts';
import { StoreDamaged, type Disk } from '../store/disk.ts';
import {
  FIRST_STORE_FORMAT,
  Flag,
  ITEM_HEADER_BYTES,
  Table,
  decodeItemHeader,
  describeKey,
  historyKey,
  namedKey,
  namesIn,
  ownerRecord,
  tableOf,
  unseal,
  type DiskKey,
} from '../store/layout.ts';
import { readHead, readVersion } from '../store/shapes.ts';
import { TreeAudit } from './tree-audit.ts';

export interface Findings {
  /** The latest that the stored chain proves. */
  epoch: number;
  tables: { name: string; records: number; bytes: number }[];
  /** `uids` counts deleted ones too, and `bytes` the current values. */
  services: { name: string; uids: number; values: number; bytes: number }[];
  /** With the records that the store has of each, and what those weigh. `key` is how faults name it. */
  databases: (DatabaseSummary & { key: Hex; pages: number; steps: number; storedBytes: number })[];
  blobs: number;
  /** Uids that lack some of the versions that the ring keeps. That is no fault: other seats have them. */
  partialHistories: number;
  /** The first hundred of `faultCount`. */
  faults: string[];
  faultCount: number;
}

type Read = (key: DiskKey) => Buffer | undefined;

const LISTED_FAULTS = 100;
const PAGE_RECORDS = 512;

function rowOf<Row extends { name: string }>(rows: Row[], blank: Row): Row {
  const row = rows.find(({ name }) => name === blank.name);
  if (!row) rows.push(blank);
  return row ?? blank;
}

export class Audit {
  private readonly genesis: Genesis;
  private readonly chain: Chain;
  private readonly scale: Scale;
  private readonly findings: Findings;

  constructor(genesis: Genesis, host: Host, scale: Scale, findings: Findings) {
    this.scale = scale;
    this.genesis = genesis;
    this.chain = new Chain(genesis, host);
    this.findings = findings;
  }

  fault(text: string): void {
    const { findings } = this;
    if (findings.faults.includes(text)) return;
    if (++findings.faultCount <= LISTED_FAULTS) findings.faults.push(text);
  }

  async run(disk: Disk): Promise<void> {
    const read: Read = (key) => {
      const value = disk.get(fromHex(key));
      return value && unseal(fromHex(key), value);
    };
    this.checking('the chain', () => this.adoptEpochs(read));
    const trees = new TreeAudit(this.chain, this.scale, {
      read,
      fault: (text) => this.fault(text),
      checking: (what, check) => this.checking(what, check),
    });
    const snapshot = disk.snapshot();
    try {
      for (let from = Buffer.of(0), more = true; more;) {
        const page = await snapshot.scan(from, Buffer.of(255, 255), PAGE_RECORDS);
        for (const [key, value] of page.records) {
          const diskKey = key.toString('hex');
          const table = rowOf(this.findings.tables, { name: tableOf(diskKey), records: 0, bytes: 0 });
          table.records++;
          table.bytes += key.length + value.length;
          this.checking(`the ${describeKey(diskKey)}`, () =>
            this.checkRecord(diskKey, unseal(key, value), read, trees),
          );
          from = Buffer.concat([key, Buffer.of(0)]);
        }
        more = page.more;
      }
    } finally {
      await snapshot.close();
    }
    await this.checkTrees(trees, read);
  }

  private async checkTrees(trees: TreeAudit, read: Read): Promise<void> {
    const format = this.checking('the owner', () => {
      const owner = read(Table.owner);
      return owner && decode(ownerRecord, owner).format;
    });
    const isShelved = (key: Hex): unknown => this.checking('a shelf', () => read(namedKey(Table.shelves, 'bare', key)));
    await trees.finish((key) => format === FIRST_STORE_FORMAT || isShelved(key) !== undefined);
    for (const [key, { head, pages, steps, bytes }] of trees.groves) {
      const summary = head?.service === DATABASES && summaryOf(head.name, crownOf(head));
      if (summary) this.findings.databases.push({ ...summary, key, pages, steps, storedBytes: bytes });
    }
    this.findings.databases.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  private checking<T>(what: string, check: () => T): T | undefined {
    try {
      return check();
    } catch (error) {
      if (error instanceof StoreDamaged) this.fault(error.fault);
      else if (error instanceof Malformed) this.fault(`${what} is malformed: ${error.message}`);
      else throw error;
      return undefined;
    }
  }

  private adoptEpochs(read: Read): void {
    for (let content; (content = read(namedKey(Table.shelves, 'epochs', String(this.findings.epoch + 1))));) {
      const entry = decode(chainEntry, content);
      if (!this.chain.isNext(entry)) return;
      this.chain.append(entry);
      this.findings.epoch++;
    }
  }

  private checkRecord(diskKey: DiskKey, content: Buffer, read: Read, trees: TreeAudit): void {
    trees.noteRecord(diskKey, content);
    if (diskKey.startsWith(Table.items)) this.checkItem(diskKey, content, read, trees);
    if (diskKey.startsWith(namedKey(Table.shelves, 'epochs', ''))) {
      const { name } = namesIn(diskKey);
      if (Number(name) > this.findings.epoch) this.fault(`epoch ${name} is not proven by those before it`);
    }
  }

  private checkItem(diskKey: DiskKey, content: Buffer, read: Read, trees: TreeAudit): void {
    const seat = parseInt(diskKey.slice(2, 4), 16);
    const key = shift(diskKey.slice(4), -seatOffset(seat, this.chain.current.seats));
    const { flags } = decodeItemHeader(content);
    const body = (flags & Flag.outOfLine ? read(Table.bodies + key) : content)?.subarray(ITEM_HEADER_BYTES);
    if (!body) return this.fault(`the body of item ${key} is missing`);
    if (!(flags & Flag.blob)) return this.checkHead(key, readHead(new FieldReader(body)), read, trees);
    this.findings.blobs++;
    if (!isBlobOf(this.chain.notary, this.genesis.authority, key, decode(blob, body))) {
      this.fault(`blob ${key} does not match its hash or its writer's signature`);
    }
  }

  private checkHead(key: Hex, held: Head, read: Read, trees: TreeAudit): void {
    const uid = `${JSON.stringify(held.service)} ${JSON.stringify(held.name)}`;
    const service = rowOf(this.findings.services, { name: held.service, uids: 0, values: 0, bytes: 0 });
    service.uids += Number(held.version > 0);
    service.values += Number(held.value !== null);
    service.bytes += held.value?.length ?? 0;
    if (!isProven(this.chain, key, held)) this.fault(`the certificate of ${uid} does not prove its state`);
    else if (isLargeService(held.service)) trees.noteHead(key, held);
    const indexed = read(namedKey(Table.names, held.service, held.name))?.toString('hex');
    if (indexed !== (held.value ? key : undefined)) this.fault(`the name index is wrong about ${uid}`);

    const { history } = this.genesis;
    for (let later: Version = held; later.version > oldestKept(held.version, history);) {
      const content = read(historyKey(key, later.version - 1, history));
      const past = content && readVersion(new FieldReader(content));
      if (past?.version !== later.version - 1) {
        this.findings.partialHistories++;
        return;
      }
      if (hashOfVersion(this.chain.notary, past) !== later.parent) {
        return this.fault(`version ${past.version} of ${uid} is not the parent of the next`);
      }
      later = past;
    }
  }
}
