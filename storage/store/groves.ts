/** The records of large entities: a stock for each, which is also kept in memory, and its pages and steps. */
import type { Hex } from '../../lib/base/bytes.ts';
import { Table, naturalKeyIn, numberedKey, under, type DiskKey } from './layout.ts';
import type { Records } from './records.ts';
import type { Writer } from './writer.ts';

const WIPE_PAGE_RECORDS = 512;

export class Groves {
  readonly stocks = new Map<Hex, Buffer>();
  private readonly records: Records;
  private readonly writer: Writer;

  constructor(records: Records, writer: Writer) {
    this.records = records;
    this.writer = writer;
  }

  async load(): Promise<void> {
    const rows = await this.records.view(Table.stocks, (view) => view.rows(under(Table.stocks)));
    for (const [key, stock] of rows) this.stocks.set(naturalKeyIn(key), stock);
  }

  get(table: DiskKey, key: Hex, number: number): Buffer | undefined {
    return this.records.get(numberedKey(table + key, number));
  }

  put(table: DiskKey, key: Hex, number: number, content: Buffer | null): void {
    if (content) this.writer.put(numberedKey(table + key, number), content.length, () => [content]);
    else this.writer.delete(numberedKey(table + key, number));
  }

  putStock(key: Hex, stock: Buffer): void {
    this.stocks.set(key, stock);
    this.writer.put(Table.stocks + key, stock.length, () => [stock]);
  }

  /** The stock goes last, so that a crash leaves no page that nothing leads to. */
  async wipe(key: Hex): Promise<boolean> {
    const isErased = (): boolean => this.stocks.get(key)?.length === 0;
    for (const table of [Table.pages, Table.steps]) {
      if (!isErased()) return false;
      const { value: rows } = await this.records.view(table, (view) =>
        view.pages(under(table + key), WIPE_PAGE_RECORDS).next(),
      );
      if (!isErased()) return false;
      for (const [found] of rows ?? []) this.writer.delete(found);
      if (rows) return true;
    }
    this.stocks.delete(key);
    this.writer.delete(Table.stocks + key);
    return false;
  }
}
