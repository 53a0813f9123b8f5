// The one plain form that Envoy's messages take, from the wire or from a file.
//
// Keys are the protos' field names, and a field at its default is absent. A duration is milliseconds, a wrapper
// its value, an enum its name, and bytes text. An Any has its message's name under "@type". A field that these
// protos do not know stays, under "#NUMBER", so that it can be refused by its path.
import protobuf from 'protobufjs/light.js';
import { didYouMean } from '../../base/suggest.js';
import { isMapping } from '../../model/json.js';
import { FieldError, snakeCase, within } from '../../model/resource.js';
import { textOfBytes } from './bytes.js';
import { findType, resolved } from './api.js';

export type Message = Record<string, unknown>;

/** One of Pillion's own messages stays in its JSON form, under "value". */
export const OWN_PACKAGE = 'pillion.v1.';

const MAX_DEPTH = 100;
const TYPED_STRUCT = /^(xds\.type\.v3|udpa\.type\.v1)\.TypedStruct$/;
const WRAPPER = /^\.google\.protobuf\.(Bool|String|Bytes|Double|Float|U?Int\d\d)Value$/;
const DELIMITED = 2;

function typeNamed(url: string): [name: string, type: protobuf.Type | null] {
  const name = url.slice(url.lastIndexOf('/') + 1);
  const found = findType(TYPED_STRUCT.test(name) ? 'xds.type.v3.TypedStruct' : name);
  return [name, found instanceof protobuf.Type ? found : null];
}

function isDefault(field: protobuf.Field, value: unknown): boolean {
  const { resolvedType, partOf, repeated, map } = field;
  if (partOf || repeated || map || resolvedType instanceof protobuf.Type) return false;
  return (
    !value || (resolvedType instanceof protobuf.Enum && resolvedType.values[String(value)] === 0)
  );
}

function opened(name: string, message: Message): Message {
  if (!TYPED_STRUCT.test(name)) return { '@type': name, ...message };
  return anyFromJson({ ...(message.value as Message), '@type': message.type_url }, 0);
}

// ---- From the wire

function readScalar(reader: protobuf.Reader, type: string): unknown {
  if (type === 'bytes') return textOfBytes(reader.bytes() as Buffer);
  if (type === 'string') return (reader.bytes() as Buffer).toString();
  const value = reader[type as 'bool' | 'int64']();
  return typeof value === 'object' ? Number(value.toString()) : value;
}

function readValue(reader: protobuf.Reader, field: protobuf.Field, depth: number): unknown {
  const type = field.resolvedType;
  if (type instanceof protobuf.Type) return decode(type, reader.bytes(), depth + 1);
  if (type === null) return readScalar(reader, field.type);
  const id = reader.int32();
  return type.valuesById[id] ?? `#${id}`;
}

function readEntry(bytes: Uint8Array, field: protobuf.Field, depth: number): [string, unknown] {
  const reader = protobuf.Reader.create(bytes);
  const entry: [string, unknown] = ['', field.resolvedType ? {} : ''];
  while (reader.pos < reader.len) {
    if (reader.uint32() >>> 3 === 1)
      entry[0] = String(readScalar(reader, (field as unknown as protobuf.MapField).keyType));
    else entry[1] = readValue(reader, field, depth);
  }
  return entry;
}

function readField(
  reader: protobuf.Reader,
  wireType: number,
  field: protobuf.Field,
  message: Message,
  depth: number,
): void {
  const { name, resolvedType } = field;
  const delimited =
    field.map || resolvedType instanceof protobuf.Type || ['string', 'bytes'].includes(field.type);
  if (delimited && wireType !== DELIMITED) throw new Error('has the wrong wire type');
  if (field.map) {
    const [key, value] = readEntry(reader.bytes(), field, depth);
    ((message[name] ??= Object.create(null)) as Message)[key] = value;
  } else if (!field.repeated) {
    message[name] = readValue(reader, field, depth);
    if (isDefault(field, message[name])) delete message[name];
  } else {
    const list = (message[name] ??= []) as unknown[];
    const packed =
      !delimited && wireType === DELIMITED ? protobuf.Reader.create(reader.bytes()) : null;
    if (packed === null) list.push(within([list.length], () => readValue(reader, field, depth)));
    while (packed !== null && packed.pos < packed.len) list.push(readValue(packed, field, depth));
  }
}

function decode(type: protobuf.Type, bytes: Uint8Array, depth: number): unknown {
  if (depth > MAX_DEPTH) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  if (type.fullName === '.google.protobuf.Any') {
    const any = type.decode(bytes) as unknown as { type_url: string; value: Uint8Array };
    return decodeAny(any.type_url, any.value, depth);
  }
  const reader = protobuf.Reader.create(Buffer.from(bytes));
  const message: Message = {};
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    const field = type.fieldsById[tag >>> 3] as protobuf.Field | undefined;
    if (field !== undefined)
      within([field.name], () => readField(reader, tag & 7, resolved(field), message, depth));
    else message[`#${tag >>> 3}`] = reader.skipType(tag & 7) && true;
  }
  if (WRAPPER.test(type.fullName))
    return message.value ?? type.fields.value.resolve().typeDefault?.valueOf() ?? 0;
  switch (type.fullName) {
    case '.google.protobuf.Duration':
      return Number(message.seconds ?? 0) * 1000 + Number(message.nanos ?? 0) / 1e6;
    case '.google.protobuf.Struct':
      return message.fields ?? {};
    case '.google.protobuf.ListValue':
      return message.values ?? [];
    case '.google.protobuf.Value':
      return 'nullValue' in message ? null : Object.values(message)[0];
    default:
      return message;
  }
}

/** Of a type that is not known, only the name is given. Throws a FieldError. */
export function decodeAny(url: string, bytes: Uint8Array, depth = 0): Message {
  const [name, type] = typeNamed(url);
  return within([], () =>
    opened(name, type === null ? {} : (decode(type, bytes, depth) as Message)),
  );
}

// ---- From a file

function scalarFromJson(type: string, value: unknown): unknown {
  if (typeof value === 'object') throw new Error('must be a single value');
  if (type === 'bytes') return textOfBytes(Buffer.from(String(value), 'base64'));
  if (type === 'string') return String(value);
  if (type === 'bool' && ['true', 'false'].includes(String(value))) return String(value) === 'true';
  if (type === 'bool' || typeof value === 'boolean' || !Number.isFinite(Number(value)))
    throw new Error(`"${value}" is not ${type === 'bool' ? 'true or false' : 'a number'}`);
  return Number(value);
}

function valueFromJson(
  { resolvedType: type, type: scalar }: protobuf.Field,
  value: unknown,
  depth: number,
): unknown {
  if (type instanceof protobuf.Type) return fromJson(type, value, depth + 1);
  if (type === null) return scalarFromJson(scalar, value);
  const names = Object.keys(type.values);
  const name =
    typeof value === 'number'
      ? type.valuesById[value]
      : names.find((one) => one.toUpperCase() === String(value).toUpperCase());
  if (name === undefined)
    throw new Error(`unknown value "${value}"${didYouMean(String(value), names)}`);
  return name;
}

function fieldFromJson(field: protobuf.Field, value: unknown, depth: number): unknown {
  const item = (key: string | number, one: unknown): unknown =>
    within([key], () => valueFromJson(field, one, depth));
  if (field.repeated) return [value].flat().map((one, index) => item(index, one));
  if (!field.map) return valueFromJson(field, value, depth);
  if (!isMapping(value)) throw new Error('must be a mapping');
  return Object.fromEntries(Object.entries(value).map(([key, one]) => [key, item(key, one)]));
}

/** Camel case does not show whether an underscore stood before a digit, as in proxy100Continue. */
function fieldNamed({ fields }: protobuf.Type, key: string): string | undefined {
  const name = snakeCase(key);
  if (Object.hasOwn(fields, name)) return name;
  return Object.keys(fields).find((one) => one.replace(/_(?=\d)/g, '') === name);
}

function fromJson(type: protobuf.Type, json: unknown, depth: number): unknown {
  if (depth > MAX_DEPTH) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  if (WRAPPER.test(type.fullName))
    return scalarFromJson(type.fields.value.type, isMapping(json) ? json.value : json);
  if (/^\.google\.protobuf\.(Struct|Value|ListValue)$/.test(type.fullName)) return json;
  if (type.fullName === '.google.protobuf.Duration') {
    if (isMapping(json)) return Number(json.seconds ?? 0) * 1000 + Number(json.nanos ?? 0) / 1e6;
    if (!/^\d+(\.\d+)?s$/.test(String(json)))
      throw new Error(`"${json}" is not seconds, as in 0.25s`);
    return Math.round(parseFloat(String(json)) * 1e6) / 1000;
  }
  if (!isMapping(json)) throw new Error('must be a mapping');
  if (type.fullName === '.google.protobuf.Any') return anyFromJson(json, depth);
  const message: Message = {};
  for (const [key, value] of Object.entries(json)) {
    const name = fieldNamed(type, key);
    if (name === undefined)
      throw new FieldError([key], `unknown key${didYouMean(key, Object.keys(type.fields))}`);
    const field = resolved(type.fields[name]);
    if (value === null || (Array.isArray(value) && value.length === 0)) continue;
    message[name] = within([name], () => fieldFromJson(field, value, depth));
    if (isDefault(field, message[name])) delete message[name];
  }
  return message;
}

export function anyFromJson({ '@type': url, ...fields }: Message, depth = 0): Message {
  const [name, type] = typeNamed(String(url ?? ''));
  if (name.startsWith(OWN_PACKAGE)) return { '@type': name, value: fields };
  return within([], () =>
    opened(name, type === null ? {} : (fromJson(type, fields, depth) as Message)),
  );
}

export function statusNamed(name: string): number {
  return (findType('envoy.type.v3.StatusCode') as protobuf.Enum).values[name];
}
