// haproxy.cfg's keywords for bandwidth.
import type { Bandwidth, Filter } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseSize } from '../../../rules/sample.js';
import { splitWords } from '../../../rules/syntax.js';
import type { Proxy, ProxySite, Whole } from '../proxy.js';
import { takeOptions, takeTime } from '../values.js';
import type { Feature } from './feature.js';

function readFilter(direction: 'request' | 'response', words: Words, { proxy }: ProxySite): Filter {
  const name = words.take("the filter's name");
  const takeSize = (): number => parseSize(words.take('the size'));
  const own: Bandwidth = {};
  const shared: Bandwidth = {};
  const common: Bandwidth = { direction, onDemand: true };
  takeOptions(words, {
    'default-limit': () => (own.bytes = takeSize()),
    'default-period': () => (own.per = takeTime(words)),
    limit: () => (shared.bytes = takeSize()),
    key: () => (shared.key = words.take('the key')),
    table: () => (shared.table = words.take("the table's name")),
    'min-size': () => (common.minBytes = takeSize() || undefined),
  });
  if (own.bytes && own.per && Object.keys(shared).length === 0)
    return { name, bandwidth: { ...own, ...common } };
  if (shared.bytes && shared.key && Object.keys(own).length === 0)
    return { name, bandwidth: { table: proxy.name, ...shared, ...common } };
  throw new Error('give either default-limit and default-period, or limit and key; none can be 0');
}

function checkRules({ rules, filters }: Proxy, { problems }: Whole): void {
  for (const { value, place } of Object.values(rules).flat()) {
    if (!value.startsWith('set-bandwidth-limit ')) continue;
    const [, name, option] = splitWords(value);
    const filter = filters.find((one) => one.value.name === name)?.value.bandwidth;
    if (filter === undefined)
      problems.push(`${place}  this section has no bwlim-in or bwlim-out filter "${name}"`);
    else if (filter.key !== undefined && (option === 'limit' || option === 'period'))
      problems.push(`${place}  filter "${name}" is shared, so a rule cannot set its ${option}`);
  }
}

/** In haproxy.cfg a response meets filters in their order, and in the model in reverse. */
function reverseResponseFilters({ filters }: Proxy): void {
  const places = [...filters.keys()].filter((index) => {
    const { bandwidth, compression } = filters[index].value;
    return bandwidth?.direction === 'response' || compression?.algorithms !== undefined;
  });
  const reversed = places.map((index) => filters[index]).reverse();
  places.forEach((index, rank) => (filters[index] = reversed[rank]));
}

export const bandwidth: Feature = {
  filters: {
    'bwlim-in': (words, site) => readFilter('request', words, site),
    'bwlim-out': (words, site) => readFilter('response', words, site),
  },
  finish(proxy, whole) {
    if (proxy.kind === 'defaults') return;
    checkRules(proxy, whole);
    reverseResponseFilters(proxy);
  },
};
