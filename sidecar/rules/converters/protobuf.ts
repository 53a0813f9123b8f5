// Converters that pick a field out of a Protocol Buffers or gRPC message, without its schema.
import type { Converter } from '../keyword.js';
import { clampInt, parseBounded, type Sample } from '../sample.js';
import { ByteReader } from './byte-reader.js';
import { onBytes } from './inputs.js';

const LARGEST_FIELD = 2 ** 29 - 1;
const VARINT_BYTES = 10;

enum Wire {
  Varint = 0,
  Fixed64 = 1,
  Delimited = 2,
  GroupStart = 3,
  GroupEnd = 4,
  Fixed32 = 5,
}

interface Field {
  readonly wire: Wire;
  readonly bytes: Buffer;
}

function readValue(reader: ByteReader, wire: Wire): Buffer | undefined {
  if (wire === Wire.Varint) return reader.takeVarint(VARINT_BYTES);
  if (wire === Wire.Fixed64) return reader.take(8);
  if (wire === Wire.Fixed32) return reader.take(4);
  return wire === Wire.Delimited ? reader.take(reader.varint(VARINT_BYTES)) : undefined;
}

/** The first field at that path. It recurses only as deep as the configured path. */
function findField(message: Buffer, path: readonly number[], depth = 0): Field | undefined {
  const reader = new ByteReader(message);
  let openGroups = 0;
  while (reader.hasMore) {
    const key = reader.varint(VARINT_BYTES);
    const wire: Wire = key % 8;
    if (wire === Wire.GroupStart || wire === Wire.GroupEnd) {
      openGroups += wire === Wire.GroupStart ? 1 : -1;
      if (openGroups < 0) return undefined;
      continue;
    }
    const bytes = readValue(reader, wire);
    if (bytes === undefined || reader.failed) return undefined;
    if (openGroups > 0 || Math.floor(key / 8) !== path[depth]) continue;
    if (depth === path.length - 1) return { wire, bytes };
    const inner = wire === Wire.Delimited ? findField(bytes, path, depth + 1) : undefined;
    if (inner !== undefined) return inner;
  }
  return undefined;
}

function findInGrpc(body: Buffer, path: readonly number[]): Field | undefined {
  const reader = new ByteReader(body);
  while (reader.hasMore) {
    const compressed = reader.unsigned(1) !== 0;
    const message = reader.take(reader.unsigned(4));
    const field = compressed ? undefined : findField(message, path);
    if (field !== undefined) return field;
  }
  return undefined;
}

function varint(bytes: Buffer): bigint {
  const value = bytes.reduceRight((high, byte) => (high << 7n) | BigInt(byte & 0x7f), 0n);
  return BigInt.asUintN(64, value);
}

const unzigzag = (value: bigint): bigint => (value >> 1n) ^ -(value & 1n);
const truncate = (value: number): bigint | undefined =>
  Number.isFinite(value) ? BigInt(Math.trunc(value)) : undefined;

type Scalar = [wire: Wire, read: (bytes: Buffer) => bigint | undefined];

const SCALARS: Record<string, Scalar> = {
  int32: [Wire.Varint, (bytes) => BigInt.asIntN(32, varint(bytes))],
  int64: [Wire.Varint, (bytes) => BigInt.asIntN(64, varint(bytes))],
  uint32: [Wire.Varint, (bytes) => BigInt.asUintN(32, varint(bytes))],
  uint64: [Wire.Varint, (bytes) => BigInt.asIntN(64, varint(bytes))],
  sint32: [Wire.Varint, (bytes) => unzigzag(BigInt.asUintN(32, varint(bytes)))],
  sint64: [Wire.Varint, (bytes) => unzigzag(varint(bytes))],
  bool: [Wire.Varint, (bytes) => BigInt(varint(bytes) !== 0n)],
  enum: [Wire.Varint, (bytes) => BigInt.asIntN(32, varint(bytes))],
  fixed64: [Wire.Fixed64, (bytes) => bytes.readBigInt64LE()],
  sfixed64: [Wire.Fixed64, (bytes) => bytes.readBigInt64LE()],
  double: [Wire.Fixed64, (bytes) => truncate(bytes.readDoubleLE())],
  fixed32: [Wire.Fixed32, (bytes) => BigInt(bytes.readUInt32LE())],
  sfixed32: [Wire.Fixed32, (bytes) => BigInt(bytes.readInt32LE())],
  float: [Wire.Fixed32, (bytes) => truncate(bytes.readFloatLE())],
};

function decoder(type: string | undefined): (field: Field) => Sample | undefined {
  if (type === undefined) return ({ bytes }) => bytes;
  if (!Object.hasOwn(SCALARS, type))
    throw new Error(`unknown field type "${type}"; write ${Object.keys(SCALARS).join(', ')}`);
  const [expected, read] = SCALARS[type];
  return ({ wire, bytes }) => {
    const value = wire === expected ? read(bytes) : undefined;
    return value === undefined ? undefined : clampInt(value);
  };
}

function picker(
  name: string,
  summary: string,
  find: (bytes: Buffer, path: readonly number[]) => Field | undefined,
): Converter {
  return onBytes(name, 'field-numbers[,type]', 'any', summary, ([numbers, type]) => {
    const path = numbers.split('.').map((number) => parseBounded(number, 1, LARGEST_FIELD));
    const decode = decoder(type);
    return (bytes) => {
      const field = find(bytes, path);
      return field && decode(field);
    };
  });
}

export const protobufConverters: Converter[] = [
  picker(
    'protobuf',
    'The bytes of the first field at a path like 4.1; with a scalar type, its value as an integer.',
    findField,
  ),
  picker('ungrpc', 'As protobuf, in the uncompressed messages of a gRPC body.', findInGrpc),
];
