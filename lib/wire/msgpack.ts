import { Packr } from 'msgpackr';

export { misreadIn, unpack, unpackExactly } from './unpack.ts';

const packer = new Packr({ useRecords: false, variableMapSize: true, encodeUndefinedAsNil: true });

/** Standard msgpack. The result is a slice of a shared buffer that it keeps alive: copy it to keep it for long. */
export function pack(value: unknown): Buffer {
  return packer.pack(value);
}
