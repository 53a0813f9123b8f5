// Specs to and from protobuf's JSON mapping, with short forms for people.
import { messageOf } from '../base/diagnostics.js';
import { didYouMean } from '../base/suggest.js';
import { formatDuration, parseDuration } from './duration.js';
import { FieldError, snakeCase, type FieldPath } from './resource.js';
import {
  enumWords,
  fieldsOf,
  MAX_NESTING,
  setField,
  TOO_DEEP,
  type FieldSchema,
  type Spec,
} from './schema.js';

const ZEROS: Record<string, unknown> = { string: '', bool: false, uint32: 0, double: 0 };

export type Report = (error: FieldError) => void;

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function readEnum(field: FieldSchema, value: unknown): string {
  const words = enumWords(field.typeName);
  const prefix = `${snakeCase(field.typeName).slice(1)}_`;
  const typed = String(value).toLowerCase().replace(prefix, '');
  const known = [...words.values()];
  const word = typeof value === 'number' ? words.get(value) : known.find((one) => one === typed);
  if (word !== undefined) return word;
  const choices = known.slice(1);
  throw new Error(
    `unknown value "${value}"${didYouMean(typed, choices) || `; choose from ${choices.join(', ')}`}`,
  );
}

function readScalar(field: FieldSchema, value: unknown): unknown {
  if (typeof value === 'object') throw new Error('must be a single value');
  if (field.type === 'enum') return readEnum(field, value);
  if (field.type === 'duration') return parseDuration(String(value));
  if (field.type === 'bool') {
    if (typeof value !== 'boolean') throw new Error(`must be true or false, not "${value}"`);
    return value;
  }
  if (field.type === 'uint32') {
    if (/^\d+$/.test(String(value)) && Number(value) < 2 ** 32) return Number(value);
    throw new Error(`must be a whole number from 0 to ${2 ** 32 - 1}, not "${value}"`);
  }
  if (field.type === 'double') {
    if (typeof value !== 'boolean' && value !== '' && Number.isFinite(Number(value)))
      return Number(value);
    throw new Error(`must be a number, not "${value}"`);
  }
  // YAML has already turned 1.10 into 1.1, and 010 into 10.
  if (typeof value !== 'string') throw new Error(`must be text; put ${value} in quotes`);
  return value;
}

function readValue(field: FieldSchema, value: unknown, path: FieldPath, report: Report): unknown {
  if (field.type === 'message') return specFromJson(field.typeName, value, report, path);
  try {
    return readScalar(field, value);
  } catch (error) {
    report(new FieldError(path, messageOf(error)));
    return undefined;
  }
}

/** Reports every fault. The result is meaningful only if there was none. */
export function specFromJson(
  message: string,
  json: unknown,
  report: Report,
  path: FieldPath = [],
): Spec {
  const spec: Spec = {};
  if (!isMapping(json)) {
    report(new FieldError(path, 'must be a mapping of keys to values'));
    return spec;
  }
  // Each message on the way has left its field's key in the path.
  const depth = path.filter((step) => typeof step === 'string').length;
  if (depth > MAX_NESTING) {
    report(new FieldError(path, TOO_DEEP));
    return spec;
  }
  const fields = fieldsOf(message);
  const given = new Map<string, string>();
  for (const [key, value] of Object.entries(json)) {
    const field = fields.find((one) => one.name === key || one.key === key);
    const here = [...path, field?.key ?? key];
    if (field === undefined) {
      const names = fields.map(({ name }) => name);
      report(
        new FieldError(
          here,
          `unknown key${didYouMean(key, names) || `; known keys are ${names.join(', ')}`}`,
        ),
      );
      continue;
    }
    if (value === null) continue;
    const rival = given.get(field.oneof ?? field.key);
    if (rival !== undefined)
      report(new FieldError(here, `cannot be given together with "${rival}"`));
    given.set(field.oneof ?? field.key, key);

    if (!field.repeated) {
      setField(spec, field, readValue(field, value, here, report));
    } else if (!Array.isArray(value)) {
      report(new FieldError(here, 'must be a list'));
    } else if (value.length > 0) {
      spec[field.key] = value.map((item, index) =>
        readValue(field, item, [...here, index], report),
      );
    }
  }
  return spec;
}

/** `withZeros` spells out empty lists, false and 0, for output that scripts read. */
export function specToJson(
  message: string,
  spec: object,
  withZeros = false,
): Record<string, unknown> {
  const json: Record<string, unknown> = {};
  for (const field of fieldsOf(message)) {
    const convert = (value: unknown): unknown => {
      if (field.type === 'message') return specToJson(field.typeName, value as Spec, withZeros);
      return field.type === 'duration' ? formatDuration(value as number) : value;
    };
    const zero = field.repeated ? [] : ZEROS[field.type];
    const value = (spec as Spec)[field.key] ?? (withZeros && !field.oneof ? zero : undefined);
    if (value === undefined) continue;
    json[field.name] = field.repeated ? (value as unknown[]).map(convert) : convert(value);
  }
  return json;
}
