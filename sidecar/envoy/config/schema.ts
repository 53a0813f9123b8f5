// The one plain form that Envoy's messages take, from the wire or from a file.
//
// Keys are the protos' field names, and a field at its default is absent. A duration is milliseconds, a wrapper
// its value, an enum its name, and bytes text. An Any has its message's name under "@type". A field that these
// protos do not know stays, under "#NUMBER", so that it can be refused by its path.
import protobuf from 'protobufjs/light.js';
import { didYouMean } from '../../base/suggest.js';
import { isMapping } from '../../model/json.js';
import { FieldError, placed, snakeCase, within, type FieldPath } from '../../model/resource.js';
import { textOfBytes } from './bytes.js';
import { findType, resolved } from './api.js';

export type Message = Record<string, unknown>;

/** One of Pillion's own messages stays in its JSON form, under "value". */
export const OWN_PACKAGE = 'pillion.v1.';

const MAX_DEPTH = 100;
const TYPED_STRUCT = /^(xds\.type\.v3|udpa\.type\.v1)\.TypedStruct$/;
const WRAPPER = /^\.google\.protobuf\.(Bool|String|Bytes|Double|Float|U?Int\d\d)Value$/;
const DELIMITED = 2;
/** What an empty wrapper holds, unless it is a number's. */
const EMPTY: Record<string, unknown> = { bool: false, string: '', bytes: '' };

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
  return anyFromJson({ ...(message.value as Message), '@type': message.type_url });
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
  if (WRAPPER.test(type.fullName)) return message.value ?? EMPTY[type.fields.value.type] ?? 0;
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

const TRUE = /^(true|y|yes|on)$/i;
const FALSE = /^(false|n|no|off)$/i;
const WRAPPED_DEFAULTS: Record<string, unknown> = { bool: false, string: '', bytes: '' };

/** Gathers the faults of a message's fields or a list's entries. What is faulty is left out of the result. */
class Decoding {
  readonly faults: FieldError[] = [];
  private readonly path: (string | number)[] = [];

  get isTooDeep(): boolean {
    return this.path.filter((step) => typeof step === 'string').length > MAX_DEPTH;
  }

  /** Undefined if it is faulty. */
  at<T>(step: string | number, work: () => T): T | undefined {
    this.path.push(step);
    try {
      return work();
    } catch (error) {
      this.faults.push(placed([...this.path], error));
      return undefined;
    } finally {
      this.path.pop();
    }
  }
}

function numberFromJson(type: string, value: unknown): number {
  const number = typeof value === 'boolean' || value === '' ? NaN : Number(value);
  if (!Number.isFinite(number)) throw new Error(`"${value}" is not a number`);
  if (type === 'double' || type === 'float') return number;
  if (!Number.isInteger(number)) throw new Error(`${value} is not a whole number`);
  if (number < 0 && /^(uint|fixed)/.test(type)) throw new Error(`${value} is below 0`);
  return number;
}

function scalarFromJson(type: string, value: unknown): unknown {
  if (typeof value === 'object') throw new Error('must be a single value');
  if (type === 'bytes') return textOfBytes(Buffer.from(String(value), 'base64'));
  if (type === 'string') return String(value);
  if (type !== 'bool') return numberFromJson(type, value);
  if (TRUE.test(String(value))) return true;
  if (FALSE.test(String(value))) return false;
  throw new Error(`"${value}" is not true or false`);
}

function valueFromJson(
  { resolvedType: type, type: scalar }: protobuf.Field,
  value: unknown,
  decoding: Decoding,
): unknown {
  if (type instanceof protobuf.Type) return fromJson(type, value, decoding);
  if (type === null) return scalarFromJson(scalar, value);
  const names = Object.keys(type.values);
  const name = /^\d+$/.test(String(value))
    ? type.valuesById[Number(value)]
    : names.find((one) => one.toUpperCase() === String(value).toUpperCase());
  if (name === undefined)
    throw new Error(`unknown value "${value}"${didYouMean(String(value), names)}`);
  return name;
}

function fieldFromJson(field: protobuf.Field, value: unknown, decoding: Decoding): unknown {
  const item = (key: string | number, one: unknown): unknown =>
    decoding.at(key, () => valueFromJson(field, one, decoding));
  if (field.repeated) {
    const list: unknown[] = [];
    for (const [index, one] of [value].flat(2).entries()) {
      const decoded = item(index, one);
      // A faulty entry leaves a hole, so that the others keep their places.
      if (decoded !== undefined) list[index] = decoded;
    }
    return list;
  }
  if (!field.map) return valueFromJson(field, value, decoding);
  if (!isMapping(value)) throw new Error('must be a mapping');
  const entries = Object.entries(value).map(([key, one]) => [key, item(key, one)]);
  return Object.fromEntries(entries.filter(([, one]) => one !== undefined));
}

/** Camel case does not show whether an underscore stood before a digit, as in proxy100Continue. */
function fieldNamed({ fields }: protobuf.Type, key: string): string | undefined {
  const name = snakeCase(key);
  if (Object.hasOwn(fields, name)) return name;
  return Object.keys(fields).find((one) => one.replace(/_(?=\d)/g, '') === name);
}

function durationFromJson(json: unknown): number {
  if (isMapping(json)) {
    const { seconds = 0, nanos = 0, ...others } = json;
    const [other] = Object.keys(others);
    if (other !== undefined) throw new FieldError([other], 'unknown key; give seconds or nanos');
    return numberFromJson('uint64', seconds) * 1000 + numberFromJson('uint32', nanos) / 1e6;
  }
  if (typeof json !== 'string' || !/^\d+(\.\d+)?s$/.test(json))
    throw new Error(`"${json}" is not seconds, as in 0.25s`);
  return Math.round(parseFloat(json) * 1e6) / 1000;
}

function wrappedFromJson({ fields }: protobuf.Type, json: unknown): unknown {
  if (!isMapping(json)) return scalarFromJson(fields.value.type, json);
  const { value = WRAPPED_DEFAULTS[fields.value.type] ?? 0, ...others } = json;
  if (Object.keys(others).length > 0) throw new Error('must be a single value');
  return scalarFromJson(fields.value.type, value);
}

function readKey(
  type: protobuf.Type,
  message: Message,
  key: string,
  value: unknown,
  decoding: Decoding,
): void {
  const name = fieldNamed(type, key);
  decoding.at(name ?? key, () => {
    if (name === undefined)
      throw new Error(`unknown key${didYouMean(key, Object.keys(type.fields))}`);
    const field = resolved(type.fields[name]);
    if (value === null || (Array.isArray(value) && value.length === 0)) return;
    const rival = field.partOf?.oneof.find((one) => one !== name && one in message);
    if (rival !== undefined) throw new Error(`cannot stand beside ${rival}`);
    message[name] = fieldFromJson(field, value, decoding);
    if (isDefault(field, message[name])) delete message[name];
  });
}

function fromJson(type: protobuf.Type, json: unknown, decoding: Decoding): unknown {
  if (decoding.isTooDeep) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  if (WRAPPER.test(type.fullName)) return wrappedFromJson(type, json);
  if (/^\.google\.protobuf\.(Struct|Value|ListValue)$/.test(type.fullName)) return json;
  if (type.fullName === '.google.protobuf.Duration') return durationFromJson(json);
  if (!isMapping(json)) throw new Error('must be a mapping');
  if (type.fullName === '.google.protobuf.Any') return decodeTyped(json, decoding);
  const message: Message = {};
  for (const [key, value] of Object.entries(json)) readKey(type, message, key, value, decoding);
  return message;
}

function decodeTyped({ '@type': url, ...fields }: Message, decoding: Decoding): Message {
  const [name, type] = typeNamed(String(url ?? ''));
  if (name.startsWith(OWN_PACKAGE)) return { '@type': name, value: fields };
  return opened(name, type === null ? {} : (fromJson(type, fields, decoding) as Message));
}

/** As much of it as can be read, and what is wrong with the rest. */
export function decodeJson(json: Message): [message: Message, faults: FieldError[]] {
  const decoding = new Decoding();
  return [within([], () => decodeTyped(json, decoding)), decoding.faults];
}

/** Throws a FieldError. */
export function anyFromJson(json: Message): Message {
  const [message, [fault]] = decodeJson(json);
  if (fault !== undefined) throw fault;
  return message;
}

/** The description of the message at this path, in one that has its "@type". */
export function typeAt(root: Message, path: FieldPath): protobuf.Type | null {
  let value: unknown = root;
  let type: unknown = typeNamed(String(root['@type']))[1];
  let isEntry = false;
  for (const step of path) {
    value = (value as Message | undefined)?.[step];
    const field: protobuf.Field | undefined =
      !isEntry && type instanceof protobuf.Type ? type.fields[step] : undefined;
    if (!isEntry) type = field && resolved(field).resolvedType;
    isEntry = field !== undefined && (field.repeated || field.map);
    if (isMapping(value) && '@type' in value) type = typeNamed(String(value['@type']))[1];
  }
  return type instanceof protobuf.Type && !isEntry ? type : null;
}

export function statusNamed(name: string): number {
  return (findType('envoy.type.v3.StatusCode') as protobuf.Enum).values[name];
}
