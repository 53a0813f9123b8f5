// Finds the fields that Pillion accepts and that no generated case sets.
//
// Cases are made, and not run. Each field that they leave out of a message is then put into one of them, to see
// whether the translator refuses it by name. So a field is found however the translator comes to accept it.
import { readdirSync, readFileSync } from 'node:fs';
import { findType } from '#sidecar/envoy/config/api.js';
import { bootstrapOf as readBootstrap } from '#sidecar/envoy/config/bootstrap.js';
import { describePath } from '#sidecar/envoy/config/field-path.js';
import { anyFromJson } from '#sidecar/envoy/config/schema.js';
import { Translator } from '#sidecar/envoy/config/translator.js';
import { WITHOUT_EFFECT } from '#sidecar/envoy/config/without-effect.js';
import { types } from '#sidecar/model/generated/envoy-types.js';
import { bootstrapOf, makeCase } from './batch.js';
import { messagesOf, sampleOf, shortName, typeAt } from './fields.js';

const CASES_OF_FAMILY = 200;
/** At first a family is left once so many of its cases in a row have set nothing new. */
const IDLE_CASES = 20;
/** A field passes anywhere in settings that nothing uses, so it is tried in several places. */
const PLACES_OF_TYPE = 8;
const BOOTSTRAP = 'envoy.config.bootstrap.v3.Bootstrap';
const TRANSLATOR = new URL('../../../sidecar/envoy/', import.meta.url);
const KINDS = {
  Listener: 'listener',
  Cluster: 'cluster',
  ClusterLoadAssignment: 'endpoints',
  RouteConfiguration: 'routes',
  Secret: 'secret',
  TypedExtensionConfig: 'extension',
};

/** Why the translator refuses the case, or ''. Without `whole`, only its resources are looked at, which is quicker. */
function refusalOf({ bootstrap, pushed }, whole, notes = []) {
  try {
    const message = anyFromJson({ ...bootstrap, '@type': BOOTSTRAP });
    if (whole)
      notes.push(...readBootstrap({ message, faults: [], placeOf: () => 'envoy.json' }).notes);
    const translator = new Translator(Date.now, (note) => notes.push(note), true, message);
    const fixed = (kind) =>
      (message.static_resources[`${kind}s`] ?? []).map((one, at) => ({
        kind,
        message: { name: `${kind}_${at}`, ...one },
        locate: () => 'envoy.json',
      }));
    translator.start(['secret', 'cluster', 'listener'].flatMap(fixed));
    for (const json of pushed) {
      const kind = KINDS[json['@type'].split('.').at(-1)];
      const origin = { version: '1', bytes: new Uint8Array() };
      translator.put({
        kind,
        name: json.name ?? json.cluster_name,
        message: anyFromJson(json),
        origin,
      });
    }
    return '';
  } catch (error) {
    return error.field ? `${describePath(error.field)}: ${error.message}` : error.message;
  }
}

async function* casesOf(family, scope) {
  for (let index = 0; index < CASES_OF_FAMILY; index++) {
    const one = await makeCase({ family, seed: 1, index });
    // Its files must be there while it is translated.
    scope.teardown(() => one.world.t.close());
    const json = { bootstrap: bootstrapOf([one]), pushed: one.made.pushed ?? [] };
    yield JSON.parse(JSON.stringify(json));
  }
}

function* placesOf(document, enters) {
  yield* messagesOf(findType(BOOTSTRAP), document.bootstrap, enters, ['bootstrap']);
  for (const [at, json] of document.pushed.entries())
    yield* messagesOf(typeAt(json['@type']), json, enters, ['pushed', at]);
}

const keyOf = ({ type, holder }) => `${type.fullName} ${holder?.fullName}`;
const nameOf = (type, key) => `${shortName(type.fullName)}.${key}`;

/** The names of the types and fields that accepted cases have, and places for each type in each kind of holder. */
class Survey {
  present = new Set();
  /** The first place of each list is in a case that is known to be accepted. */
  samples = new Map();

  constructor(isListed, scope) {
    this.enters = (type, key) => !isListed(nameOf(type, key));
    this.scope = scope;
  }

  /** Takes the family's cases until `isDone`, which is told how many in a row have had nothing new. */
  async read(family, isDone) {
    let idle = 0;
    for await (const document of casesOf(family, this.scope)) {
      idle = this.take(document) ? 0 : idle + 1;
      if (isDone(idle)) return;
    }
  }

  /** Whether it has something new. */
  take(document) {
    const { present, samples } = this;
    const places = [...placesOf(document, this.enters)];
    const names = places.flatMap(({ type, json }) => [
      shortName(type.fullName),
      ...Object.keys(json).map((key) => nameOf(type, key)),
    ]);
    const hasMore =
      names.some((name) => !present.has(name)) || places.some((one) => !samples.has(keyOf(one)));
    const isNew = hasMore && refusalOf(document, true) === '';
    for (const place of places) {
      if (isNew && !samples.has(keyOf(place))) samples.set(keyOf(place), []);
      const known = samples.get(keyOf(place));
      if (known?.length < PLACES_OF_TYPE) known.push({ ...place, document });
    }
    if (isNew) for (const name of names) present.add(name);
    return isNew;
  }
}

/** What the translator says once the field is put in: its refusal, and its notices. */
function probe({ document, path }, field, displaced) {
  const copy = structuredClone(document);
  const json = path.reduce((outer, step) => outer[step], copy);
  for (const other of displaced) delete json[other];
  json[field.name] = sampleOf(field);
  const isResource = path[0] === 'pushed' || (path.length > 3 && path[1] === 'static_resources');
  const notes = [];
  return { refusal: refusalOf(copy, !isResource, notes), notes };
}

function needsComparing(sample, field) {
  const displaced = field.partOf?.oneof ?? [];
  const { refusal, notes } = probe(sample, field, displaced);
  if (RegExp(`\\b${field.name}: (is not supported|is supported only)`).test(refusal)) return false;
  // Where the translator knows one alternative alone, it asks for that in place of refusing this.
  const missesOther = (key) => key !== field.name && refusal.endsWith(`.${key}: is required`);
  if (displaced.some(missesOther)) return false;
  // Where the message is in settings that nothing uses, there is no notice.
  const isUnused = sample.path.includes('default_config');
  const isPassedOver = (key) => WITHOUT_EFFECT.has(key) && (isUnused || notes.includes(key));
  return ![...sample.path, field.name].some(isPassedOver);
}

/** The full names of the types that the translator's tables and conditions speak of. */
function namedTypes() {
  const files = readdirSync(TRANSLATOR, { recursive: true }).filter((file) => file.endsWith('.ts'));
  const source = files.map((file) => readFileSync(new URL(file, TRANSLATOR), 'utf8')).join('\n');
  const names = [...source.matchAll(/'\.?((?:[a-z]\w*\.)+[A-Z]\w*)'/g)].map(
    ([, name]) => `.${name}`,
  );
  const all = [...types.matchAll(/^\.(?!google\.)(\S+) /gm)].map(([, name]) => name);
  return all.filter((one) => names.some((name) => `.${shortName(one)}`.endsWith(name)));
}

const sourceOf = ({ name }) =>
  readFileSync(new URL(`families/${name}.js`, import.meta.url), 'utf8');

/** Each is a type's name, or that and a field's. What `isListed` is left out, with all that is in it. */
export async function uncovered(t, families, isListed) {
  const survey = new Survey(isListed, t);
  const isOpen = (name) => !survey.present.has(name) && !isListed(name);
  const named = namedTypes().map(shortName);
  /** By a list of places: how many it had when it was probed, and the fields that passed in all of them. */
  const probed = new Map();
  let found = [];
  const missing = () => found.filter(isOpen);
  const probeNew = () => {
    for (const places of survey.samples.values()) {
      const [{ type }] = places;
      const { count = 0, fields = type.fieldsArray } = probed.get(places) ?? {};
      const passes = (field) => places.slice(count).every((place) => needsComparing(place, field));
      const left = fields.filter((field) => isOpen(nameOf(type, field.name)) && passes(field));
      probed.set(places, { count: places.length, fields: left });
    }
    const fields = [...probed.values()].flatMap((one) => one.fields);
    found = [...new Set([...named, ...fields.map(({ parent, name }) => nameOf(parent, name))])];
  };
  for (const family of families) await survey.read(family, (idle) => idle === IDLE_CASES);
  probeNew();
  // What is drawn rarely is looked for at length: first in the families that name it, and then in any.
  for (const mustName of [true, false])
    for (const family of families) {
      const source = sourceOf(family);
      const mayHave = (name) =>
        !mustName ||
        name
          .split('.')
          .slice(-2)
          .some((word) => source.includes(word));
      const isDone = () => !missing().some(mayHave);
      if (isDone()) continue;
      await survey.read(family, isDone);
      probeNew();
    }
  return missing().sort();
}
