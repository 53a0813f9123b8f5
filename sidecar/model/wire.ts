// Specs to and from protobuf's wire format. A field that we do not know is refused, never skipped.
import type { MethodDefinition, ServiceDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs/minimal.js';
import { FieldError, within } from './resource.js';
import { enumWords, fieldsOf, methodsOf, setField, type FieldSchema, type Spec } from './schema.js';

const VARINT = 0;
const FIXED_64 = 1;
const DELIMITED = 2;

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
    for (const item of field.repeated ? (value as unknown[]) : [value])
      writeValue(writer, field, item);
  }
  return writer;
}

function readDuration(reader: protobuf.Reader): number {
  let seconds = 0;
  let nanos = 0;
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag === 0x08) seconds = Number(reader.int64().toString());
    else if (tag === 0x10) nanos = reader.int32();
    else throw new Error('not a duration');
  }
  return seconds * 1000 + nanos / 1e6;
}

function readValue(reader: protobuf.Reader, field: FieldSchema): unknown {
  switch (field.type) {
    case 'string':
      return (reader.bytes() as Buffer).toString('utf8');
    case 'bool':
      return reader.bool();
    case 'double':
      return reader.double();
    case 'uint32':
      return reader.uint32();
    case 'duration':
      return readDuration(protobuf.Reader.create(reader.bytes()));
    case 'message':
      return decodeMessage(field.typeName, reader.bytes());
    case 'enum': {
      const id = reader.int32();
      const word = enumWords(field.typeName).get(id);
      if (word === undefined) throw new Error(`this sidecar does not know the value ${id}`);
      return word;
    }
  }
}

function readField(reader: protobuf.Reader, fields: readonly FieldSchema[], spec: Spec): void {
  const tag = reader.uint32();
  const field = fields.find(({ id }) => id === tag >>> 3);
  if (field === undefined) throw new Error(`this sidecar does not know field number ${tag >>> 3}`);
  const packed = field.repeated && (tag & 7) === DELIMITED && wireType(field) !== DELIMITED;
  if (!packed && (tag & 7) !== wireType(field))
    throw new FieldError([field.key], 'has the wrong wire type');
  if (field.repeated) {
    const items = packed ? protobuf.Reader.create(reader.bytes()) : reader;
    if (packed && items.len === 0) return;
    const list = (spec[field.key] ??= []) as unknown[];
    do list.push(within([field.key, list.length], () => readValue(items, field)));
    while (packed && items.pos < items.len);
    return;
  }
  for (const other of fields) {
    if (field.oneof !== undefined && other.oneof === field.oneof) delete spec[other.key];
  }
  const value = within([field.key], () => readValue(reader, field));
  setField(spec, field, value);
}

export function encodeMessage(message: string, spec: object): Buffer {
  return writeMessage(protobuf.Writer.create(), message, spec as Spec).finish() as Buffer;
}

/** Throws a FieldError. */
export function decodeMessage(message: string, bytes: Uint8Array): Spec {
  const reader = protobuf.Reader.create(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
  const spec: Spec = {};
  within([], () => {
    while (reader.pos < reader.len) readField(reader, fieldsOf(message), spec);
  });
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
