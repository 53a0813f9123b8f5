// The JSON Schema, as a real validator reads it, agrees with the loader.
import { readdirSync, readFileSync } from 'node:fs';
import Ajv from 'ajv';
import test from 'ava';
import { parse, parseAllDocuments } from 'yaml';
import { parseYaml } from '#sidecar/config/yaml.js';
import { KINDS } from '#sidecar/model/resource.js';
import { enumWords, fieldsOf } from '#sidecar/model/schema.js';
import { pillion } from '#support/process.js';

const schema = JSON.parse((await pillion('schema')).stdout);
const ajv = new Ajv({ strictTypes: false, keywords: ['doNotSuggest'], code: { optimize: false } });
const validate = ajv.compile(schema);

function verdicts(text) {
  const problems = [];
  parseYaml(text, 'mesh.yaml', problems);
  return { loader: problems.length === 0, schema: validate(parse(text)) };
}

const cluster = (fields) => `clusters: [{ name: a, ${fields} }]`;
const listener = (fields) => `listeners: [{ name: a, ${fields} }]`;

test('accepts the short forms', (t) => {
  for (const text of [
    '',
    'listeners:',
    'x-shared: &shared { connect: 1s }\nclusters: [{ name: a, timeouts: *shared }]',
    'selector: { labels: { zone: a } }',
    'selector: { labels: [zone=a], nodeIds: [one] }',
    'stickTables: [{ name: a }]',
    cluster('timeouts: { connect: 1.5s, server: 0 }'),
    cluster('timeouts: null, servers: [{ name: b, address: "b:80", weight: "3" }]'),
    listener('mode: http, default_cluster: a'),
    listener('mode: MODE_HTTP, defaultCluster: a'),
    listener('filters: [{ compression: {}, cors: null }]'),
  ])
    t.deepEqual(verdicts(text), { loader: true, schema: true }, text);
});

test('refuses a wrong shape', (t) => {
  for (const text of [
    '[]',
    'listener: []',
    'listeners: { name: a }',
    'listeners: [{ mode: http }]',
    'listeners: [null]',
    'listeners: [{ name: 7 }]',
    cluster('timeout: {}'),
    cluster('timeouts: { connect: 5 }'),
    cluster('timeouts: { connect: 5 seconds }'),
    cluster('servers: [{ address: "b:80" }]'),
    cluster('servers: [{ name: b, weight: -1 }]'),
    cluster('servers: [{ name: b, weight: 1.5 }]'),
    cluster('servers: [{ name: b, weight: heavy }]'),
    listener('mode: htp'),
    listener('http_request: deny'),
    listener('filters: [{ compression: {}, cors: {} }]'),
  ])
    t.deepEqual(verdicts(text), { loader: false, schema: false }, text);
});

test('judges each field of each message as the loader does', (t) => {
  const samples = ['text', '5s', '7', 7, 0.5, true, {}, { unknown: 1 }, [], ['text'], [{}]];
  const seen = new Set();
  const visit = (message, wrap) => {
    if (seen.has(message)) return;
    seen.add(message);
    for (const { key, type, typeName, repeated } of fieldsOf(message)) {
      const place = (value) => wrap({ [key]: repeated ? [value] : value });
      const words = type === 'enum' ? [...enumWords(typeName).values()] : [];
      for (const file of [...samples.map((one) => wrap({ [key]: one })), ...words.map(place)]) {
        const text = JSON.stringify(file);
        const { loader, schema } = verdicts(text);
        t.is(schema, loader, text);
      }
      if (type === 'message') visit(typeName, place);
    }
  };
  for (const { message, plural } of Object.values(KINDS))
    visit(message, (fields) => ({ [plural]: [{ name: 'a', ...fields }] }));
  t.true(seen.size > 50);
});

test("accepts the manual's examples", (t) => {
  const pages = readdirSync('docs').filter((name) => name.endsWith('.md'));
  const manual = pages.map((name) => readFileSync(`docs/${name}`, 'utf8')).join('');
  for (const text of manual.match(/(?<=^```yaml\n).*?(?=```)/gms)) {
    for (const document of parseAllDocuments(text, { merge: true }))
      t.true(validate(document.toJS()), `${text}${ajv.errorsText(validate.errors)}`);
  }
});

test("every key has its proto's comment", (t) => {
  const keys = [schema, ...Object.values(schema.definitions)].flatMap(({ properties = {} }) =>
    Object.entries(properties),
  );
  t.deepEqual(
    keys.filter(([, { description }]) => !description),
    [],
  );
  const { description } = schema.definitions.Selector.properties.node_ids;
  t.true(readFileSync('proto/pillion/v1/control.proto', 'utf8').includes(`// ${description}\n`));
});
