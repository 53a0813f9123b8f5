// JSON values to and from protobuf's Struct, in the form that protobufjs gives it.
import type { Struct } from './metadata.js';

interface WireValue {
  /** The name of the field that is set. */
  readonly kind?: string;
  readonly nullValue?: number;
  readonly numberValue?: number;
  readonly stringValue?: string;
  readonly boolValue?: boolean;
  readonly structValue?: WireStruct;
  readonly listValue?: { readonly values: readonly WireValue[] };
}

export interface WireStruct {
  readonly fields: Readonly<Record<string, WireValue>>;
}

function toValue(value: unknown): WireValue {
  if (typeof value === 'string') return { stringValue: value };
  if (typeof value === 'number') return { numberValue: value };
  if (typeof value === 'boolean') return { boolValue: value };
  if (value === null || value === undefined) return { nullValue: 0 };
  if (Array.isArray(value)) return { listValue: { values: value.map(toValue) } };
  return { structValue: toStruct(value as Struct) };
}

function fromValue(value: WireValue): unknown {
  if (value.structValue) return fromStruct(value.structValue);
  if (value.listValue) return value.listValue.values.map(fromValue);
  const { kind } = value;
  return kind === 'stringValue' || kind === 'numberValue' || kind === 'boolValue'
    ? value[kind]
    : null;
}

export function toStruct(struct: Struct): WireStruct {
  const entries = Object.entries(struct).map(([key, value]) => [key, toValue(value)]);
  return { fields: Object.fromEntries(entries) };
}

export function fromStruct({ fields }: WireStruct): Struct {
  return Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, fromValue(value)]));
}
