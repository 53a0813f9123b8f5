// The typed and JSON forms in which `show stat` and `show info` give their fields, and the JSON's schema.
import type { Output } from './command.js';

const ORIGINS = { M: 'Metric', S: 'Status', K: 'Key', C: 'Config', P: 'Product' };
const NATURES = {
  A: 'Age',
  a: 'Avg',
  C: 'Counter',
  D: 'Duration',
  G: 'Gauge',
  L: 'Limit',
  M: 'Max',
  m: 'Min',
  N: 'Name',
  O: 'Output',
  R: 'Rate',
  T: 'Time',
};
const SCOPES = { C: 'Cluster', P: 'Process', S: 'Service', s: 'System' };
const TYPES = ['s32', 's64', 'u32', 'u64', 'flt', 'str'] as const;

/** Where a value comes from, how it behaves, what it is valid for, and its type: as in "MCP:u64". */
export type Form =
  `${keyof typeof ORIGINS}${keyof typeof NATURES}${keyof typeof SCOPES}:${(typeof TYPES)[number]}`;

/** Undefined where it is not measured, or does not apply. */
export type Value = string | number | undefined;

export interface Field {
  readonly position: number;
  readonly name: string;
  readonly form: Form;
  readonly about: string;
  readonly value: string | number;
  /** It is of a kind that can outlast a reload. */
  readonly persistent?: boolean;
}

export function description({ about }: Field, wanted: boolean): string {
  return wanted ? `:"${about}"` : '';
}

export function typedLine(field: Field, described: boolean): string {
  const { position, name, form, value, persistent } = field;
  const tags = `${form.slice(0, 3)}${persistent ? 'P' : 'V'}`;
  return `${position}.${name}.1:${tags}:${form.slice(4)}:${value}${description(field, described)}`;
}

export function jsonOf({ position, name, form, value }: Field): object {
  return {
    field: { pos: position, name },
    processNum: 1,
    tags: {
      origin: ORIGINS[form[0] as keyof typeof ORIGINS],
      nature: NATURES[form[1] as keyof typeof NATURES],
      scope: SCOPES[form[2] as keyof typeof SCOPES],
    },
    value: { type: form.slice(4), value },
  };
}

/** One line, made piece by piece, as it can be very long. */
export function* jsonList(items: Iterable<unknown>): Generator<Output> {
  let separator = '';
  yield { raw: '[' };
  for (const item of items) {
    yield { raw: separator + JSON.stringify(item) };
    separator = ',';
  }
  yield { raw: ']\n' };
}

function record(properties: Record<string, object>): object {
  return { type: 'object', properties, required: Object.keys(properties) };
}

export function jsonSchema(): object {
  const natural = { type: 'integer', minimum: 0 };
  const common = {
    field: record({ pos: natural, name: { type: 'string' } }),
    processNum: { type: 'integer', minimum: 1 },
    tags: record({
      origin: { enum: Object.values(ORIGINS) },
      nature: { enum: Object.values(NATURES) },
      scope: { enum: Object.values(SCOPES) },
    }),
    value: record({ type: { enum: TYPES }, value: { type: ['number', 'string'] } }),
  };
  const owner = {
    objType: { enum: ['Frontend', 'Listener', 'Backend', 'Server'] },
    proxyId: natural,
    id: natural,
  };
  return {
    $schema: 'http://json-schema.org/draft-04/schema#',
    anyOf: [
      { title: 'Info', type: 'array', items: record(common) },
      {
        title: 'Stat',
        type: 'array',
        items: { type: 'array', items: record({ ...owner, ...common }) },
      },
    ],
  };
}
