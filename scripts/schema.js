// Writes the JSON Schema of configuration files, from the protos and the loader's short forms.
import { writeFileSync } from 'node:fs';
import protobuf from 'protobufjs';
import { DURATION } from '../dist/sidecar/model/duration.js';
import { KINDS, snakeCase } from '../dist/sidecar/model/resource.js';

const NUMBER = String.raw`^\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*$`;
const SCALARS = {
  string: { type: 'string' },
  bool: { type: 'boolean' },
  uint32: { type: ['integer', 'string'], minimum: 0, maximum: 2 ** 32 - 1, pattern: '^\\d+$' },
  double: { type: ['number', 'string'], pattern: NUMBER },
  'google.protobuf.Duration': {
    type: ['string', 'integer'],
    pattern: `^0$|${DURATION.source}`,
    minimum: 0,
    maximum: 0,
    examples: ['250ms', '5s', '2m'],
  },
};

const textOf = (item) => item.comment?.replaceAll('\n', ' ');
const anyCase = (word) => word.replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
const refer = (name) => ({ $ref: `#/definitions/${name}` });
const listOf = (items) => ({ type: 'array', items });

/** A key without a value counts as absent. */
function orNull(schema) {
  if (schema.type === undefined) return { if: { type: 'null' }, else: schema };
  return { ...schema, type: [schema.type, 'null'].flat() };
}

/** Editors offer only `properties`, so the camelCase spellings go among the patterns. */
function addKey(mapping, key, description, value) {
  const schema = { description, ...orNull(value) };
  mapping.properties[snakeCase(key)] = schema;
  if (snakeCase(key) !== key) mapping.patternProperties[`^${key}$`] = schema;
}

function emptyMapping(description) {
  return {
    description,
    type: 'object',
    properties: {},
    patternProperties: {},
    additionalProperties: false,
  };
}

function atMostOne(keys) {
  const given = keys
    .flatMap((key) => [...new Set([key, snakeCase(key)])])
    .map((key) => ({ required: [key], properties: { [key]: { not: { type: 'null' } } } }));
  return { if: { anyOf: given }, then: { oneOf: given } };
}

class Definitions {
  all = {};

  /** A reference to the message or enum, which is described at its first use. */
  of(item) {
    if (!(item.name in this.all)) {
      this.all[item.name] = null;
      this.all[item.name] = item instanceof protobuf.Enum ? this.words(item) : this.message(item);
    }
    return refer(item.name);
  }

  words(item) {
    const names = Object.keys(item.values);
    const prefix = names[0].slice(0, -'UNSPECIFIED'.length);
    const wordOf = (name) => name.slice(prefix.length).toLowerCase();
    const spellings = `^(${anyCase(prefix.toLowerCase())})?(${names.map(wordOf).map(anyCase).join('|')})$`;
    return {
      description: textOf(item),
      anyOf: [
        ...names.slice(1).map((name) => ({
          const: wordOf(name),
          description: item.comments[name]?.replaceAll('\n', ' '),
        })),
        { type: 'string', pattern: spellings },
        { enum: Object.values(item.values), doNotSuggest: true },
      ],
    };
  }

  message(item) {
    const mapping = emptyMapping(textOf(item));
    for (const field of item.fieldsArray) {
      const one = SCALARS[field.type] ?? this.of(field.resolvedType);
      addKey(mapping, field.name, textOf(field), field.repeated ? listOf(one) : one);
    }
    const groups = item.oneofsArray.filter(({ oneof }) => oneof.length > 1);
    if (groups.length > 0) mapping.allOf = groups.map(({ oneof }) => atMostOne(oneof));
    return mapping;
  }
}

export function writeSchema(model, path) {
  const definitions = new Definitions();
  const { all } = definitions;
  const named = (message) => definitions.of(model.lookupType(`pillion.v1.${message}`));
  const file = emptyMapping('Listeners, clusters and the other resources of a sidecar.');
  for (const { message, plural } of Object.values(KINDS)) {
    const resource = named(message);
    const { description, properties } = all[message];
    addKey(file, plural, description, listOf(resource));
    Object.assign(properties.name, { type: 'string', minLength: 1 });
    all[message].required = ['name'];
  }
  const nested = "Its servers, each named without the cluster's name.";
  addKey(all.Cluster, 'servers', nested, listOf(named('Server')));
  addKey(file, 'selector', 'The sidecars that the control stub gives this to.', named('Selector'));
  all.Selector.properties.labels.type.push('object');
  file.patternProperties['^x-'] = { description: 'Ignored: a place for anchors.' };
  const schema = {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'Pillion configuration',
    ...orNull(file),
    definitions: all,
  };
  writeFileSync(path, `${JSON.stringify(schema, null, 1)}\n`);
}
