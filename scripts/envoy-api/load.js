// Reads the tables of Envoy's and Istio's messages into a protobufjs root.
import { readFileSync } from 'node:fs';
import protobuf from 'protobufjs';

const TABLES = ['types.txt', 'istio.txt', 'rules.txt'];
const WELL_KNOWN = ['any', 'duration', 'empty', 'field_mask', 'struct', 'timestamp', 'wrappers'];
const FIELD = /^(?<id>\d+):(\[(?<key>\w*)\])?(?<type>[\w.]+)(\|(?<oneof>\w+))?$/;

function message(members, spell) {
  const json = { fields: {} };
  for (const [name, text] of members) {
    const { id, key, type, oneof } = FIELD.exec(text).groups;
    const field = { type: type.includes('.') ? `.${type}` : type, id: Number(id) };
    if (key === '') field.rule = 'repeated';
    else if (key !== undefined) field.keyType = key;
    json.fields[spell(name)] = field;
    if (oneof === undefined) continue;
    json.oneofs ??= {};
    json.oneofs[spell(oneof)] ??= { oneof: [] };
    json.oneofs[spell(oneof)].oneof.push(spell(name));
  }
  return json;
}

function enumeration(members) {
  const values = Object.fromEntries(members.map(([name, number]) => [name, Number(number)]));
  const hasAliases = new Set(Object.values(values)).size < members.length;
  return { values, options: hasAliases ? { allow_alias: true } : undefined };
}

function method(text) {
  const [request, response] = text.split(':');
  return {
    requestType: `.${request.replace('[]', '')}`,
    requestStream: request.startsWith('[]'),
    responseType: `.${response.replace('[]', '')}`,
    responseStream: response.startsWith('[]'),
  };
}

function service(members) {
  return { methods: Object.fromEntries(members.map(([name, text]) => [name, method(text)])) };
}

const KINDS = { message, enum: enumeration, service };

/** `spell` gives the name under which a field is to be known. */
export function loadEnvoyApi(spell = (name) => name) {
  const json = {};
  const text = TABLES.map((file) => readFileSync(new URL(file, import.meta.url), 'utf8')).join('');
  for (const line of text.split('\n')) {
    if (line === '' || line.startsWith('#')) continue;
    const [kind, name, ...members] = line.split(' ');
    let place = json;
    for (const word of name.split('.')) place = (place.nested ??= {})[word] ??= {};
    const pairs = members.map((member) => member.split('='));
    if (kind === 'rules') place.options = { rules: JSON.parse(members.join(' ')) };
    else Object.assign(place, KINDS[kind](pairs, spell));
  }
  const root = new protobuf.Root();
  root.loadSync(WELL_KNOWN.map((file) => `google/protobuf/${file}.proto`));
  // The packages under google would replace the well-known ones, were they added as one.
  const { google, ...others } = json.nested;
  root.lookup('google').addJSON(google.nested);
  return root.addJSON(others).resolveAll();
}
