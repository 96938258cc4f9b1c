/** Messages as protobuf. The library's own decoders check no wire type, and bound neither depth nor count. */
import protobuf, { type Long, type Reader, type Writer } from 'protobufjs/minimal.js';
import { asBuffer } from '../../../lib/base/bytes.ts';
import { MAX_GATEWAY_MESSAGE_DEPTH, MAX_GATEWAY_MESSAGE_ITEMS } from '../../../lib/base/limits.ts';
import { assign, enumName, isZero, type Field, type Message, type Sparse, type Values } from './schema.ts';

const VARINT = 0;
const DELIMITED = 2;

const wireTypeOf = ({ type }: Field): number =>
  type === 'bytes' || type === 'text' || type === 'message' ? DELIMITED : VARINT;

function readVarint(field: Field, reader: Reader): unknown {
  const { low, high } = reader.int64();
  if (field.type === 'number') return high * 2 ** 32 + (low >>> 0);
  if (field.type === 'bool') return low !== 0 || high !== 0;
  if (field.type === 'enum') return enumName(field, low);
  return (BigInt(field.type === 'signed' ? high : high >>> 0) << 32n) | BigInt(low >>> 0);
}

function read(
  message: Message<unknown>,
  bytes: Uint8Array,
  values: Values,
  depth: number,
  met: { items: number },
): Values {
  if (depth > MAX_GATEWAY_MESSAGE_DEPTH) throw new Error('it is nested too deeply');
  const count = (): void => {
    if (++met.items > MAX_GATEWAY_MESSAGE_ITEMS) throw new Error('it has too many fields');
  };
  for (const reader = protobuf.Reader.create(bytes); reader.pos < reader.len;) {
    count();
    const tag = reader.uint32();
    const field = message.byNumber.get(tag >>> 3);
    const wireType = tag & 7;
    if (tag >>> 3 === 0) throw new Error('no field has the number 0');
    if (!field) reader.skipType(wireType);
    else if (wireType !== wireTypeOf(field)) {
      if (!field.isList || wireType !== DELIMITED) throw new Error(`${field.name} has the wrong wire type`);
      for (const packed = protobuf.Reader.create(reader.bytes()); packed.pos < packed.len; count())
        assign(values, field, readVarint(field, packed));
    } else if (wireType === VARINT) assign(values, field, readVarint(field, reader));
    else if (field.type === 'bytes') assign(values, field, reader.bytes());
    else if (field.type === 'text') assign(values, field, asBuffer(reader.bytes()).toString());
    else {
      // A message that comes twice is merged.
      const inner = field.message();
      const earlier = field.isList ? undefined : (values[field.name] as Values | undefined);
      assign(values, field, read(inner, reader.bytes(), earlier ?? { ...(inner.blank as Values) }, depth + 1, met));
    }
  }
  return values;
}

/** Throws if the bytes are malformed. What it returns may be views of them. */
export function fromProtobuf<T>(message: Message<T>, bytes: Uint8Array): T {
  return read(message, bytes, { ...(message.blank as Values) }, 0, { items: 0 }) as T;
}

function longOf(value: bigint): Long {
  return { low: Number(value & 0xffff_ffffn), high: Number((value >> 32n) & 0xffff_ffffn), unsigned: true };
}

function writeField(field: Field, value: unknown, writer: Writer): unknown {
  writer.uint32((field.number << 3) | wireTypeOf(field));
  switch (field.type) {
    case 'number':
      return writer.int64(value as number);
    case 'signed':
    case 'unsigned':
      return writer.uint64(longOf(value as bigint));
    case 'bool':
      return writer.bool(value as boolean);
    case 'enum':
      return writer.uint32(field.names.indexOf(value as string));
    case 'bytes':
      return writer.bytes(value as Uint8Array);
    case 'text':
      return writer.string(value as string);
    case 'message':
      return write(field.message(), value as Values, writer.fork()).ldelim();
  }
}

function write({ fields }: Message<unknown>, values: Values, writer: Writer): Writer {
  for (const field of fields) {
    const value = values[field.name];
    if (isZero(field, value)) continue;
    if (field.isList) for (const item of value as unknown[]) writeField(field, item, writer);
    else writeField(field, value, writer);
  }
  return writer;
}

/** With gRPC's five bytes in front: one for "not compressed", and four for the length. */
export function toFramedProtobuf<T>(message: Message<T>, values: Sparse<T>): Buffer {
  const framed = asBuffer(write(message, values as Values, protobuf.Writer.create().uint32(0).fixed32(0)).finish());
  framed.writeUInt32BE(framed.length - 5, 1);
  return framed;
}
