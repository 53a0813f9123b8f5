// The wire form of google.protobuf.Struct, as far as Istio's peers use it: texts, and structs of them.
import protobuf from 'protobufjs/minimal.js';

export interface Struct {
  [key: string]: string | Struct | undefined;
}

const MAX_DEPTH = 4;
const DELIMITED = 2;
const STRUCT_URL = 'type.googleapis.com/google.protobuf.Struct';

/** The numbers of the fields of Struct, its map's entries, Value and Any. */
const Field = { Entry: 1, Key: 1, Value: 2, Text: 3, Struct: 5, TypeUrl: 1 };

function tagOf(field: number): number {
  return (field << 3) | DELIMITED;
}

function* delimitedFields(bytes: Buffer): Generator<[field: number, bytes: Buffer]> {
  const reader = protobuf.Reader.create(bytes);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if ((tag & 7) === DELIMITED) yield [tag >>> 3, reader.bytes() as Buffer];
    else reader.skipType(tag & 7);
  }
}

/** Values of other types are left out. Throws for bytes that are no Struct. */
export function decodeStruct(bytes: Buffer, depth = 0): Struct {
  const struct: Struct = Object.create(null);
  for (const [field, entryBytes] of delimitedFields(bytes)) {
    if (field !== Field.Entry) continue;
    const entry = new Map(delimitedFields(entryBytes));
    const key = entry.get(Field.Key)?.toString() ?? '';
    const value = new Map(delimitedFields(entry.get(Field.Value) ?? Buffer.alloc(0)));
    const inner = value.get(Field.Struct);
    if (inner === undefined) struct[key] = value.get(Field.Text)?.toString();
    else if (depth < MAX_DEPTH) struct[key] = decodeStruct(inner, depth + 1);
  }
  return struct;
}

/** The keys are sorted, as Istio's are. An empty text is left out. */
export function encodeStruct(struct: Struct): Buffer {
  const writer = protobuf.Writer.create();
  for (const key of Object.keys(struct).sort()) {
    const value = struct[key];
    if (!value) continue;
    writer.uint32(tagOf(Field.Entry)).fork();
    writer.uint32(tagOf(Field.Key)).string(key);
    writer.uint32(tagOf(Field.Value)).fork();
    if (typeof value === 'string') writer.uint32(tagOf(Field.Text)).string(value);
    else writer.uint32(tagOf(Field.Struct)).bytes(encodeStruct(value));
    writer.ldelim().ldelim();
  }
  return Buffer.from(writer.finish());
}

/** As a google.protobuf.Any. */
export function packStruct(struct: Struct): Buffer {
  const writer = protobuf.Writer.create();
  writer.uint32(tagOf(Field.TypeUrl)).string(STRUCT_URL);
  writer.uint32(tagOf(Field.Value)).bytes(encodeStruct(struct));
  return Buffer.from(writer.finish());
}

/** Throws for an Any of another type. */
export function unpackStruct(bytes: Buffer): Struct {
  const any = new Map(delimitedFields(bytes));
  if (any.get(Field.TypeUrl)?.toString() !== STRUCT_URL) throw new Error('it is not a Struct');
  return decodeStruct(any.get(Field.Value) ?? Buffer.alloc(0));
}

export function textIn(struct: Struct, key: string): string {
  const value = struct[key];
  return typeof value === 'string' ? value : '';
}

export function structIn(struct: Struct, key: string): Struct {
  const value = struct[key];
  return typeof value === 'object' ? value : {};
}
