// haproxy.cfg's `filter-sequence`, which orders a proxy's filters and leaves out those that it does not name.
import type { Filter } from '../../../model/generated/types.js';
import { only, type Placed, type Proxy } from '../proxy.js';
import { oneOf } from '../values.js';
import type { Feature } from './feature.js';

type Direction = 'request' | 'response';
type Sequences = Partial<Record<Direction, Placed<string[]>>>;

const DIRECTIONS = ['request', 'response'] as const;
/** They may be declared and yet make no filter. */
const UNLISTED = ['comp-req', 'comp-res', 'fcgi-app'];

/** The word after `filter`. */
function keywordOf(filter: Filter): string {
  const { name = '', bandwidth, compression, lua } = filter;
  if (bandwidth !== undefined) return bandwidth.direction === 'response' ? 'bwlim-out' : 'bwlim-in';
  if (lua !== undefined) return `lua.${lua.name}`;
  if (compression !== undefined) return name;
  return Object.keys(filter).find((key) => key !== 'name') ?? name;
}

/** Where it must be listed to have its effect. Compressing a response takes a look at the request. */
function directionsOf(keyword: string): readonly Direction[] {
  if (keyword === 'comp-req' || keyword === 'bwlim-in') return ['request'];
  return keyword === 'bwlim-out' ? ['response'] : DIRECTIONS;
}

function isLeftOut(keyword: string, sequences: Sequences): boolean {
  const directions = directionsOf(keyword);
  const omitted = directions.filter((one) => sequences[one]?.value.includes(keyword) === false);
  if (omitted.length === 0) return false;
  if (omitted.length < directions.length && /^(lua\.|spoe$)/.test(keyword))
    throw new Error(`"${keyword}" cannot run in one direction only; name it in both or in neither`);
  return true;
}

/** Sorts the filters that `order` names among the places that they have. */
function arrange(filters: Placed<Filter>[], order: readonly string[]): void {
  const rankOf = ({ value }: Placed<Filter>): number => order.indexOf(keywordOf(value));
  const places = [...filters.keys()].filter((index) => rankOf(filters[index]) >= 0);
  const sorted = places.map((index) => filters[index]).sort((a, b) => rankOf(a) - rankOf(b));
  places.forEach((index, rank) => (filters[index] = sorted[rank]));
}

function applySequences({ filters }: Proxy, sequences: Sequences): void {
  const known = [...UNLISTED, ...filters.map(({ value }) => keywordOf(value))];
  const { request, response } = sequences;
  for (const name of [...(request?.value ?? []), ...(response?.value ?? [])])
    if (!known.includes(name)) throw new Error(`this section has no filter "${name}"`);
  const kept = filters.filter(({ value }) => !isLeftOut(keywordOf(value), sequences));
  arrange(kept, request?.value ?? []);
  // In the model a response meets filters in reverse.
  const forResponses = response?.value.filter((name) => /^(comp-res|bwlim-out)$/.test(name));
  arrange(kept, forResponses?.reverse() ?? []);
  filters.splice(0, filters.length, ...kept);
}

export const filterSequence: Feature = {
  proxyKeywords: {
    'filter-sequence': only(['frontend', 'backend', 'listen'], (words, { proxy, place }) => {
      const sequences = (proxy.settings.features.filterSequence ??= {}) as Sequences;
      const direction = oneOf(words, DIRECTIONS);
      const names = words.take('the filters').split(',');
      sequences[direction] = { value: [...(sequences[direction]?.value ?? []), ...names], place };
    }),
  },
  finish(proxy, { problems }) {
    const sequences = proxy.settings.features.filterSequence as Sequences | undefined;
    if (sequences === undefined) return;
    try {
      applySequences(proxy, sequences);
    } catch (error) {
      const place = (sequences.request ?? sequences.response)?.place;
      problems.push(`${place}  ${(error as Error).message}`);
    }
  },
};
