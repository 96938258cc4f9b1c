/** data/progress: what LevelDB cannot vouch for itself. It is one sector, overwritten in place, so it needs no space. */
import { closeSync, fdatasyncSync, openSync, readFileSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { StoreDamaged } from '../store/disk.ts';
import { codeOf, replaceFile } from '../text/files.ts';

export interface Standing {
  /** A batch that LevelDB has synced. */
  highWater: number;
  /** Starts since the last clean stop or probe. */
  uncleanStarts: number;
  condemned: boolean;
}

const CONTENT_BYTES = 8;
const FILE_BYTES = CONTENT_BYTES + 4;

function encodeStanding({ highWater, uncleanStarts, condemned }: Standing): Buffer {
  const bytes = Buffer.allocUnsafe(FILE_BYTES);
  bytes.writeUIntBE(highWater, 0, 6);
  bytes[6] = Math.min(uncleanStarts, 255);
  bytes[7] = Number(condemned);
  bytes.writeUInt32BE(crc32(bytes.subarray(0, CONTENT_BYTES)), CONTENT_BYTES);
  return bytes;
}

export function readStanding(path: string): Standing {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw codeOf(error) === 'ENOENT' ? new StoreDamaged('data/progress is missing') : error;
  }
  if (bytes.length !== FILE_BYTES || bytes.readUInt32BE(CONTENT_BYTES) !== crc32(bytes.subarray(0, CONTENT_BYTES))) {
    throw new StoreDamaged('data/progress fails its checksum');
  }
  return { highWater: bytes.readUIntBE(0, 6), uncleanStarts: bytes.readUInt8(6), condemned: bytes[7] !== 0 };
}

export function createProgress(path: string): Promise<void> {
  return replaceFile(path, encodeStanding({ highWater: 0, uncleanStarts: 0, condemned: false }));
}

export class Progress {
  readonly standing: Standing;
  private readonly file: number;

  constructor(path: string) {
    this.standing = readStanding(path);
    this.file = openSync(path, 'r+');
  }

  /** Survives the end of the process. After a power cut the file may lag, but it is never ahead. */
  note(change: Partial<Standing>): void {
    writeSync(this.file, encodeStanding(Object.assign(this.standing, change)), 0, FILE_BYTES, 0);
  }

  /** Survives a power cut too. */
  record(change: Partial<Standing>): void {
    this.note(change);
    fdatasyncSync(this.file);
  }

  close(): void {
    closeSync(this.file);
  }
}
