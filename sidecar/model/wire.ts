// Specs to and from protobuf's wire format. A field that we do not know is refused, never skipped.
import type { MethodDefinition, ServiceDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs/minimal.js';
import { atOnce, type Steps } from '../base/slices.js';
import { FieldError, placed } from './resource.js';
import {
  enumWords,
  fieldsOf,
  methodsOf,
  MAX_NESTING,
  setField,
  TOO_DEEP,
  type FieldSchema,
  type Spec,
} from './schema.js';

const VARINT = 0;
const FIXED_64 = 1;
const DELIMITED = 2;
/** A long list is read and written this many items at a time. */
const ITEMS_PER_STEP = 100;

function wireType({ type }: FieldSchema): number {
  if (type === 'double') return FIXED_64;
  return type === 'bool' || type === 'uint32' || type === 'enum' ? VARINT : DELIMITED;
}

function writeValue(writer: protobuf.Writer, field: FieldSchema, value: unknown): void {
  writer.uint32((field.id << 3) | wireType(field));
  if (field.type === 'string') {
    writer.string(value as string);
  } else if (field.type === 'message') {
    writeMessage(writer.fork(), field.typeName, value as Spec).ldelim();
  } else if (field.type === 'duration') {
    const seconds = Math.floor((value as number) / 1000);
    const nanos = Math.round(((value as number) - seconds * 1000) * 1e6);
    writer.fork().uint32(0x08).int64(seconds).uint32(0x10).int32(nanos).ldelim();
  } else if (field.type === 'enum') {
    writer.uint32([...enumWords(field.typeName)].find(([, word]) => word === value)?.[0] ?? 0);
  } else if (field.type === 'double') {
    writer.double(value as number);
  } else {
    writer.uint32(Number(value));
  }
}

function writeMessage(writer: protobuf.Writer, message: string, spec: Spec): protobuf.Writer {
  for (const field of fieldsOf(message)) {
    const value = spec[field.key];
    if (value === undefined) continue;
    if (field.repeated) for (const item of value as unknown[]) writeValue(writer, field, item);
    else writeValue(writer, field, value);
  }
  return writer;
}

/** Reads a length, and returns where what it measures ends. */
function readEnd(reader: protobuf.Reader, limit: number): number {
  const end = reader.uint32() + reader.pos;
  checkEnd(end, limit);
  return end;
}

function checkEnd(position: number, limit: number): void {
  if (position > limit) throw new Error('index out of range: it runs past the end of its message');
}

function readDuration(reader: protobuf.Reader, end: number): number {
  let seconds = 0;
  let nanos = 0;
  while (reader.pos < end) {
    const tag = reader.uint32();
    if (tag === 0x08) seconds = Number(reader.int64().toString());
    else if (tag === 0x10) nanos = reader.int32();
    else throw new Error('not a duration');
  }
  checkEnd(reader.pos, end);
  return seconds * 1000 + nanos / 1e6;
}

function readValue(
  reader: protobuf.Reader,
  field: FieldSchema,
  limit: number,
  depth: number,
): unknown {
  switch (field.type) {
    case 'string': {
      const end = readEnd(reader, limit);
      const text = (reader.buf as Buffer).toString('utf8', reader.pos, end);
      reader.pos = end;
      return text;
    }
    case 'bool':
      return reader.bool();
    case 'double':
      return reader.double();
    case 'uint32':
      return reader.uint32();
    case 'duration':
      return readDuration(reader, readEnd(reader, limit));
    case 'message': {
      if (depth === MAX_NESTING) throw new Error(TOO_DEEP);
      const end = readEnd(reader, limit);
      const fields = fieldsOf(field.typeName);
      const spec: Spec = {};
      while (reader.pos < end) readField(reader, fields, spec, end, depth + 1);
      return spec;
    }
    case 'enum': {
      const id = reader.int32();
      const word = enumWords(field.typeName).get(id);
      if (word === undefined) throw new Error(`this sidecar does not know the value ${id}`);
      return word;
    }
  }
}

/** Reads one value into the spec. */
function readInto(
  reader: protobuf.Reader,
  field: FieldSchema,
  spec: Spec,
  limit: number,
  depth: number,
): void {
  const list = spec[field.key] as unknown[] | undefined;
  try {
    const value = readValue(reader, field, limit, depth);
    checkEnd(reader.pos, limit);
    if (!field.repeated) setField(spec, field, value);
    // A list that starts empty takes room for 17 items, and most have one.
    else if (list === undefined) spec[field.key] = [value];
    else list.push(value);
  } catch (error) {
    throw placed(field.repeated ? [field.key, list?.length ?? 0] : [field.key], error);
  }
}

function readField(
  reader: protobuf.Reader,
  fields: readonly FieldSchema[],
  spec: Spec,
  limit: number,
  depth: number,
): void {
  const tag = reader.uint32();
  const field = fields.find(({ id }) => id === tag >>> 3);
  if (field === undefined) throw new Error(`this sidecar does not know field number ${tag >>> 3}`);
  if (field.repeated && (tag & 7) === DELIMITED && wireType(field) !== DELIMITED) {
    const end = readEnd(reader, limit);
    while (reader.pos < end) readInto(reader, field, spec, end, depth);
    return;
  }
  if ((tag & 7) !== wireType(field)) throw new FieldError([field.key], 'has the wrong wire type');
  if (field.oneof !== undefined) {
    for (const { oneof, key } of fields) if (oneof === field.oneof && key in spec) delete spec[key];
  }
  readInto(reader, field, spec, limit, depth);
}

export function encodeMessage(message: string, spec: object): Buffer {
  return writeMessage(protobuf.Writer.create(), message, spec as Spec).finish() as Buffer;
}

/** The bytes of `encodeMessage`, in pieces that are each quick to make. */
export function* encodeInPieces(message: string, spec: object): Generator<Buffer> {
  let writer = protobuf.Writer.create();
  let items = 0;
  for (const field of fieldsOf(message)) {
    const value = (spec as Spec)[field.key];
    if (value === undefined) continue;
    for (const item of field.repeated ? (value as unknown[]) : [value]) {
      writeValue(writer, field, item);
      if (++items % ITEMS_PER_STEP !== 0) continue;
      yield writer.finish() as Buffer;
      writer = protobuf.Writer.create();
    }
  }
  yield writer.finish() as Buffer;
}

/** Throws a FieldError. */
export function decodeMessage(message: string, bytes: Uint8Array): Spec {
  return atOnce(decodeInSteps(message, bytes));
}

export function* decodeInSteps(message: string, bytes: Uint8Array): Steps<Spec> {
  const reader = protobuf.Reader.create(
    Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length),
  );
  const fields = fieldsOf(message);
  const spec: Spec = {};
  try {
    for (let count = 1; reader.pos < reader.len; count++) {
      readField(reader, fields, spec, reader.len, 0);
      if (count % ITEMS_PER_STEP === 0) yield;
    }
  } catch (error) {
    throw placed([], error);
  }
  return spec;
}

/** The name of a resource that may not decode as a whole. It is field 1 of every kind. */
export function peekName(bytes: Uint8Array): string | undefined {
  const reader = protobuf.Reader.create(bytes);
  try {
    for (let tag = reader.uint32(); tag !== 0x0a; tag = reader.uint32()) reader.skipType(tag & 7);
    return reader.string();
  } catch {
    return undefined;
  }
}

/** A service of pillion.v1 for grpc-js, with specs as its messages. */
export function serviceDefinition(service: string): ServiceDefinition {
  const methods = Object.entries(methodsOf(service)).map(
    ([name, { requestType, responseType }]) => {
      const definition: MethodDefinition<object, object> = {
        path: `/pillion.v1.${service}/${name}`,
        requestStream: false,
        responseStream: false,
        requestSerialize: (spec) => encodeMessage(requestType, spec),
        requestDeserialize: (bytes) => decodeMessage(requestType, bytes),
        responseSerialize: (spec) => encodeMessage(responseType, spec),
        responseDeserialize: (bytes) => decodeMessage(responseType, bytes),
      };
      return [name, definition];
    },
  );
  return Object.fromEntries(methods);
}
