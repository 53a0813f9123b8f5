// The shape of each message of pillion.v1, as the codecs need it.
import { descriptor } from './generated/pillion.js';
import { snakeCase } from './resource.js';

export type FieldType = 'string' | 'bool' | 'uint32' | 'double' | 'duration' | 'enum' | 'message';

export interface FieldSchema {
  /** In specs, and in files. */
  readonly key: string;
  readonly name: string;
  readonly id: number;
  readonly type: FieldType;
  readonly repeated: boolean;
  /** The oneof that it is in. Such a field, `optional` ones included, keeps a zero value. */
  readonly oneof: string | undefined;
  /** The name of its message or enum. */
  readonly typeName: string;
}

export interface MethodDescriptor {
  requestType: string;
  responseType: string;
}

interface Descriptor {
  fields?: Record<string, { type: string; id: number; rule?: string }>;
  oneofs?: Record<string, { oneof: string[] }>;
  values?: Record<string, number>;
  methods?: Record<string, MethodDescriptor>;
}

export type Spec = Record<string, unknown>;

const items: Record<string, Descriptor> = JSON.parse(descriptor).nested.pillion.nested.v1.nested;

function typeOf(name: string): FieldType {
  if (name === 'string' || name === 'bool' || name === 'uint32' || name === 'double') return name;
  if (name === 'google.protobuf.Duration') return 'duration';
  if (!(name in items)) throw new Error(`the codecs do not support the protobuf type ${name}`);
  return items[name].values === undefined ? 'message' : 'enum';
}

function describe({ fields = {}, oneofs = {} }: Descriptor): FieldSchema[] {
  return Object.entries(fields).map(([key, { type, id, rule }]) => ({
    key,
    name: snakeCase(key),
    id,
    type: typeOf(type),
    repeated: rule === 'repeated',
    oneof: Object.keys(oneofs).find((group) => oneofs[group].oneof.includes(key)),
    typeName: type,
  }));
}

const messages = new Map(Object.entries(items).map(([name, item]) => [name, describe(item)]));

export function fieldsOf(message: string): readonly FieldSchema[] {
  return messages.get(message) as FieldSchema[];
}

export function methodsOf(service: string): Record<string, MethodDescriptor> {
  return items[service].methods ?? {};
}

const enums = new Map<string, ReadonlyMap<number, string>>();

/** The short word of each value, by number. The word of 0 is "unspecified". */
export function enumWords(name: string): ReadonlyMap<number, string> {
  const known = enums.get(name);
  if (known !== undefined) return known;
  const values = Object.entries(items[name].values ?? {});
  const prefixLength = values[0][0].length - 'UNSPECIFIED'.length;
  const words = new Map(values.map(([word, id]) => [id, word.slice(prefixLength).toLowerCase()]));
  enums.set(name, words);
  return words;
}

/** Sets a field, unless the value is one that protobuf cannot tell from an unset field. */
export function setField(spec: Spec, field: FieldSchema, value: unknown): void {
  const zero =
    value === '' ||
    value === false ||
    (value === 0 && (field.type === 'uint32' || field.type === 'double'));
  if (value === 'unspecified' && field.type === 'enum') delete spec[field.key];
  else if (zero && field.oneof === undefined) delete spec[field.key];
  else spec[field.key] = value;
}

/** Some messages hold their own kind, and all that reads one does so by recursion. */
export const MAX_NESTING = 100;
export const TOO_DEEP = `is nested more than ${MAX_NESTING} messages deep`;
