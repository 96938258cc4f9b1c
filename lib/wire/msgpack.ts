import { Packr, Unpackr } from 'msgpackr';
import { Malformed, messageOf } from '../errors.ts';
import { scan } from './scan.ts';

const packer = new Packr({ useRecords: false, variableMapSize: true, encodeUndefinedAsNil: true });
// Other languages write large integers as 64-bit, where msgpackr writes floats: read both as numbers when exact.
const unpacker = new Unpackr({ useRecords: false, mapsAsObjects: true, int64AsType: 'auto' as 'number' });

/** Standard msgpack. The result is a slice of a shared buffer that it keeps alive: copy it to keep it for long. */
export function pack(value: unknown): Buffer {
  return packer.pack(value);
}

/** Decodes bytes from anyone. Binaries in the result are views of `bytes`. Throws `Malformed`. */
export function unpack(bytes: Buffer): unknown {
  scan(bytes);
  try {
    return unpacker.unpack(bytes);
  } catch (error) {
    throw new Malformed(`not msgpack: ${messageOf(error)}`);
  }
}
