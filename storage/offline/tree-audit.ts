/** Checks the large entities of one store: their steps, the pages of each checkpoint, and the way to each head. */
import { setImmediate as pause } from 'node:timers/promises';
import { short, type Hex } from '../../lib/base/bytes.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { Entity, newPageCache, type TreeReader } from '../../lib/large/entity.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { checkpointsOf, headOfCheckpoint } from '../../lib/large/stock.ts';
import { isProven, type Head } from '../../lib/protocol/head.ts';
import { crownOf, step } from '../../lib/protocol/large.ts';
import type { Chain } from '../../lib/ring/chain.ts';
import { checksOf } from '../../lib/tree/versions.ts';
import { decode } from '../../lib/wire/codec.ts';
import { StoreDamaged } from '../store/disk.ts';
import { Table, naturalKeyIn, numberedKey, type DiskKey } from '../store/layout.ts';

const PAGES_BETWEEN_PAUSES = 1024;

/** What a store has of one large entity. */
export interface Grove {
  /** If it is proven. A copy that is under way has none yet. */
  head: Head | undefined;
  pages: number;
  steps: number;
  /** Of those records. */
  bytes: number;
}

export interface Examiner {
  read(key: DiskKey): Buffer | undefined;
  fault(text: string): void;
  /** Runs `check`, and notes the damage that it throws. */
  checking<T>(what: string, check: () => T): T | undefined;
}

export class TreeAudit {
  readonly groves = new Map<Hex, Grove>();
  private readonly chain: Chain;
  private readonly scale: Scale;
  private readonly examiner: Examiner;
  private readonly stocks = new Map<Hex, Buffer>();
  private readonly reader: TreeReader;

  constructor(chain: Chain, scale: Scale, examiner: Examiner) {
    this.chain = chain;
    this.scale = scale;
    this.examiner = examiner;
    this.reader = {
      page: (key, id) => examiner.read(numberedKey(Table.pages + key, id)),
      step: (key, slot) => examiner.read(numberedKey(Table.steps + key, slot)),
      stocks: () => this.stocks,
      damaged: (fault) => new StoreDamaged(fault),
    };
  }

  noteHead(key: Hex, proven: Head): void {
    this.groveOf(key).head = proven;
  }

  /** Passes over the records of other tables. */
  noteRecord(diskKey: DiskKey, content: Buffer): void {
    const [table, key] = [diskKey.slice(0, 2), naturalKeyIn(diskKey)];
    if (table !== Table.stocks && table !== Table.pages && table !== Table.steps) return;
    const grove = this.groveOf(key);
    grove.bytes += content.length;
    if (table === Table.stocks) this.stocks.set(key, Buffer.from(content));
    else grove[table === Table.pages ? 'pages' : 'steps']++;
    if (table === Table.steps) this.checkStep(key, parseInt(diskKey.slice(2 + key.length), 16), content);
  }

  /** Once all the records have been noted. `isBare` tells the heads that release 1 stored without their trees. */
  async finish(isBare: (key: Hex) => boolean): Promise<void> {
    const { examiner, reader, chain, scale } = this;
    for (const [key, { head, pages, steps }] of this.groves) {
      const what = `entity ${short(key)}`;
      const stock = this.stocks.get(key);
      if (!stock?.length) {
        if (head ? !isBare(key) : !stock && pages + steps > 0) examiner.fault(`${what} lacks its list of checkpoints`);
      } else if (await this.checkPages(key)) {
        const entity = examiner.checking(what, () => new Entity(reader, chain.notary, scale, newPageCache(), key));
        if (entity && head && entity.now.slot !== head.slot && !isBare(key)) {
          examiner.fault(`the steps of ${what} lead to slot ${entity.now.slot}, and its head is at ${head.slot}`);
        }
      }
    }
  }

  private groveOf(key: Hex): Grove {
    const grove = this.groves.get(key) ?? { head: undefined, pages: 0, steps: 0, bytes: 0 };
    this.groves.set(key, grove);
    return grove;
  }

  private checkStep(key: Hex, slot: number, content: Buffer): void {
    const { head, changes } = decode(step, content);
    const what = `slot ${slot} of entity ${short(key)}`;
    if (head.slot !== slot || !isProven(this.chain, key, head)) {
      this.examiner.fault(`the certificate of ${what} does not prove its state`);
    } else if (changes && this.chain.notary.hash(Domain.changes, changes) !== crownOf(head).changesHash) {
      this.examiner.fault(`the changes of ${what} do not lead to its head`);
    }
  }

  /** Each page once: a checkpoint shares its older pages with the one before. Returns whether all are sound. */
  private async checkPages(key: Hex): Promise<boolean> {
    const { examiner, reader, chain } = this;
    const what = `entity ${short(key)}`;
    const whole = examiner.checking(what, () => checkpointsOf(reader, key).filter(({ isWhole }) => isWhole));
    if (whole?.length === 0) examiner.fault(`${what} has no whole checkpoint`);
    let isSound = Boolean(whole?.length);
    let [firstId, seen] = [0, 0];
    for (const { slot } of whole ?? []) {
      const crown = examiner.checking(what, () => {
        const head = headOfCheckpoint(reader, key, slot);
        return head && !isProven(chain, key, head) ? undefined : crownOf(head);
      });
      isSound &&= crown !== undefined;
      if (!crown) continue;
      const page = (id: number): Buffer | undefined => examiner.checking(what, () => reader.page(key, id));
      for (const { fault } of checksOf(chain.notary, page, crown, [], firstId)) {
        if (fault) examiner.fault(`in ${what}, ${fault}`);
        isSound &&= !fault;
        if (++seen % PAGES_BETWEEN_PAUSES === 0) await pause();
      }
      firstId = crown.nextId;
    }
    return isSound;
  }
}
