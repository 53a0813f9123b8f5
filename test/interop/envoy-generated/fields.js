// Walks Envoy's messages in their JSON form, and makes up a value for any field.
import protobuf from 'protobufjs/light.js';
import { findType, resolved } from '#sidecar/envoy/config/api.js';

const ANY = '.google.protobuf.Any';
const SCALARS = { string: 'a', bytes: 'YQ==', bool: true };

/** Less "envoy." and the version, as the translator names it. */
export function shortName(fullName) {
  return fullName.replace(/^\.?envoy\.(extensions\.)?|^\.|v3\./g, '');
}

export function typeAt(url) {
  return findType(url.slice(url.lastIndexOf('/') + 1));
}

function itemsOf(field, value) {
  if (field.map) return Object.entries(value).map(([key, item]) => [[key], item]);
  return Array.isArray(value) ? value.map((item, at) => [[at], item]) : [[[], value]];
}

/** Yields each message with its type, its path, and the field that holds it. It enters the fields that `enters`. */
export function* messagesOf(given, json, enters, path = [], holder = null) {
  let type = given;
  if (type.fullName === ANY) {
    if (json['@type'].endsWith('.TypedStruct')) {
      const inner = typeAt(json.type_url);
      if (inner) yield* messagesOf(inner, json.value ?? {}, enters, [...path, 'value'], holder);
      return;
    }
    type = typeAt(json['@type']);
  }
  if (type === null || type.fullName.startsWith('.google.protobuf.')) return;
  yield { type, json, path, holder };
  for (const [key, value] of Object.entries(json)) {
    const field = type.fields[key];
    if (field === undefined || value === null || !enters(type, key)) continue;
    const inner = resolved(field).resolvedType;
    if (!(inner instanceof protobuf.Type) || typeof value !== 'object') continue;
    for (const [steps, item] of itemsOf(field, value))
      yield* messagesOf(inner, item, enters, [...path, key, ...steps], field);
  }
}

function sampleItem(field) {
  const type = resolved(field).resolvedType;
  if (type === null) return SCALARS[field.type] ?? 1;
  if (type instanceof protobuf.Enum) return Object.keys(type.values).slice(0, 2).at(-1);
  if (type.fullName === '.google.protobuf.Duration') return '1s';
  if (type.fullName === ANY) return { '@type': 'type.googleapis.com/google.protobuf.Empty' };
  const isWrapper = /^\.google\.protobuf\.\w+Value$/.test(type.fullName) && type.fields.value;
  return isWrapper ? sampleItem(type.fields.value) : {};
}

/** A value that is not the field's default. */
export function sampleOf(field) {
  if (field.map) return { a: sampleItem(field) };
  return field.repeated ? [sampleItem(field)] : sampleItem(field);
}
