/**
 * The node's own small records, all in memory. Each batch notes a digest of them, since a record's checksum cannot show
 * that it has vanished or given way to an older one, and a node must not forget an epoch.
 */
import { StoreDamaged } from './disk.ts';
import { Table, namedKey, namesIn, seal, under, type DiskKey } from './layout.ts';
import type { Records } from './records.ts';
import type { Writer } from './writer.ts';

export class Shelves {
  private readonly records: Records;
  private readonly writer: Writer;
  private readonly all = new Map<string, Map<string, Buffer>>();
  /** The XOR of the records' checksums. */
  private sum = 0;

  constructor(records: Records, writer: Writer) {
    this.records = records;
    this.writer = writer;
  }

  digest(): Buffer {
    const digest = Buffer.allocUnsafe(4);
    digest.writeInt32BE(this.sum);
    return digest;
  }

  async load(digest: Buffer): Promise<void> {
    for (const [key, content] of await this.records.view(Table.shelves, (view) => view.rows(under(Table.shelves)))) {
      const { group, name } = namesIn(key);
      this.named(group).set(name, content);
      this.toggle(key, content);
    }
    if (!this.digest().equals(digest)) throw new StoreDamaged('the shelves are not as the last batch left them');
  }

  named(shelf: string): Map<string, Buffer> {
    let found = this.all.get(shelf);
    if (!found) this.all.set(shelf, (found = new Map()));
    return found;
  }

  set(shelf: string, name: string, content: Buffer | null): void {
    const key = namedKey(Table.shelves, shelf, name);
    const old = this.named(shelf).get(name);
    if (old) this.toggle(key, old);
    if (content) {
      this.toggle(key, content);
      this.named(shelf).set(name, content);
      this.writer.put(key, content.length, () => [content]);
    } else if (this.named(shelf).delete(name)) {
      this.writer.delete(key);
    }
  }

  private toggle(key: DiskKey, content: Buffer): void {
    const [, value] = seal(key, [content]);
    this.sum ^= value.readInt32BE(content.length);
  }
}
