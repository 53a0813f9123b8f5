// The lines that declare stick tables, and those that keep clients on servers by them.
import type { KeyType, StickTable } from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded, parseSize } from '../../rules/sample.js';
import { joinWords, splitWords } from '../../rules/syntax.js';
import { textOf } from './lines.js';
import { only, type Keywords, type LineSite, type ProxySite } from './proxy.js';
import { resourceOf } from './resource.js';
import { oneOf, takeOptions, takeTime } from './values.js';

const KEY_TYPES = ['ip', 'ipv4', 'ipv6', 'integer', 'string', 'binary'] as const;

/** An array, and the single data types that it stands in for. */
const ARRAYS = { gpc: ['gpc0', 'gpc1'], gpt: ['gpt0'], gpc_rate: ['gpc0_rate', 'gpc1_rate'] };

/** Of a data type that is given twice, the first counts. */
function distinctTypes(given: readonly string[], { place, whole }: LineSite): string[] {
  const types = new Map<string, string>();
  for (const text of given.filter((one) => one !== '')) {
    const [name] = text.split('(');
    if (types.has(name)) whole.notices.push(`${place}  ${name} is stored already`);
    else types.set(name, text);
  }
  for (const [array, singles] of Object.entries(ARRAYS)) {
    const single = singles.find((name) => types.has(name));
    if (single !== undefined && types.has(array))
      throw new Error(`a table cannot store both ${array} and ${single}`);
  }
  return [...types.values()];
}

/** Reads the arguments of a `stick-table` line, or of a `table` line after its name. */
export function takeTable(name: string, words: Words, site: LineSite): StickTable {
  const { whole } = site;
  const table: StickTable = { name };
  takeOptions(words, {
    type() {
      const type = oneOf(words, KEY_TYPES);
      table.keyType = (type === 'ip' ? 'ipv4' : type) satisfies KeyType;
    },
    len: () => (table.keyLength = parseBounded(words.take('the length'), 1, 1024)),
    size: () => (table.size = parseSize(words.take('the size'))),
    expire: () => (table.expire = takeTime(words)),
    nopurge: () => (table.noEviction = true),
    peers: () => (table.peerGroup = textOf(words.take('the peers section'))),
    srvkey: () => (table.byAddress = oneOf(words, ['name', 'addr']) === 'addr'),
    // A comma in brackets belongs to the arguments of one data type.
    store: () => (table.store ??= []).push(...words.take('the data types').split(/,(?![^(]*\))/)),
    'recv-only': () => (table.receiveOnly = true),
    'write-to': () => (table.writeTo = textOf(words.take('the table'))),
    // It widens HAProxy's 32-bit rates, and ours are wider as they are.
    'brates-factor'() {
      parseBounded(words.take('the factor'), 1, 1024);
      whole.withoutEffect.add('brates-factor');
    },
  });
  if (table.keyType === undefined) throw new Error('"type" is missing');
  if (!table.size) throw new Error('a table needs a "size" above 0');
  if (table.store) table.store = distinctTypes(table.store, site);
  return table;
}

/** In HAProxy a table that a `stick` line names holds servers without being told to. */
export function withServerColumns(resources: readonly Resource[]): Resource[] {
  const named = new Set(
    resources.flatMap(({ kind, name, spec }) =>
      (kind === 'cluster' ? (spec.stick ?? []) : []).map((line) => {
        const [, , word, table] = splitWords(line);
        return word === 'table' ? table : name;
      }),
    ),
  );
  return resources.map((resource) => {
    if (resource.kind !== 'stickTable' || !named.has(resource.name)) return resource;
    const others = (resource.spec.store ?? []).filter((one) => !one.startsWith('server_'));
    const store = [...others, 'server_id', 'server_key'];
    return { ...resource, spec: { ...resource.spec, store } };
  });
}

/** Throws if a rule's use of tables is one that HAProxy would refuse where it stands. */
export function checkTracking(rule: readonly string[], { proxy, whole }: ProxySite): void {
  const [, tracked, written] = /^(?:track-sc(\d+)|sc-.*[(,](\d+)\))$/.exec(rule[0] ?? '') ?? [];
  const counter = tracked ?? written;
  const { stickCounters = 3 } = whole.global;
  if (counter === undefined) return;
  if (Number(counter) >= stickCounters)
    throw new Error(`there are ${stickCounters} counters; raise tune.stick-counters`);
  if (tracked !== undefined && proxy.kind === 'defaults' && rule[2] !== 'table')
    throw new Error(`in defaults, ${rule[0]} must name its table`);
}

export const tableKeywords: Keywords<ProxySite> = {
  'stick-table': only(['frontend', 'backend', 'listen'], (words, site) => {
    const { proxy, place, whole } = site;
    if (proxy.hasTable) throw new Error('a section can have only one stick-table');
    const table = takeTable(proxy.name, words, site);
    proxy.hasTable = true;
    whole.finishers.push(() => [resourceOf('stickTable', place, table)]);
  }),
  ...Object.fromEntries(
    ['on', 'match', 'store-request', 'store-response'].map((verb) => [
      `stick ${verb}`,
      only(['backend', 'listen'], (words, { proxy, place }) =>
        (proxy.rules.stick ??= []).push({ value: joinWords([verb, ...words.takeRest()]), place }),
      ),
    ]),
  ),
};
