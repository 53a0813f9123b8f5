// What RFC 9111 lets a shared cache store, for how long, and when it may use it.
import { splitValues, trimBlanks, type Headers } from '../../http/headers.js';

export type Directives = ReadonlyMap<string, string>;

export interface Lifetimes {
  readonly maxAge: number;
  /** Null reckons it from Last-Modified. */
  readonly defaultAge: number | null;
}

/** These may be stored without being told for how long. */
const HEURISTIC = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
const LONGEST_GUESS = 86_400_000;

export function listOf(headers: Headers, name: string): string[] {
  return headers
    .getAll(name)
    .flatMap(splitValues)
    .map(trimBlanks)
    .filter((value) => value !== '');
}

/** Of a directive that is given twice, the first counts. */
export function directivesOf(headers: Headers): Directives {
  const pairs = listOf(headers, 'cache-control').map((text) => {
    const [name, value = ''] = text.split('=', 2);
    return [name.toLowerCase(), value.replace(/^"|"$/g, '')] as const;
  });
  return new Map(pairs.reverse());
}

/** Milliseconds; NaN if the text is not a count of seconds. */
export function spanOf(text: string): number {
  return /^\d+$/.test(text) ? 1000 * Math.min(Number(text), 2 ** 31) : NaN;
}

/** Date.parse alone would take "0", which means that a response has expired, for the year 2000. */
export function dateOf(text = ''): number {
  return /^[a-z]{3,9},? .*\d\d:\d\d:\d\d/i.test(text)
    ? Date.parse(text.endsWith('GMT') ? text : `${text} GMT`)
    : NaN;
}

export function hasValidator(headers: Headers): boolean {
  return headers.has('etag') || headers.has('last-modified');
}

/** It may be given to a request that has credentials. */
export function isPublic(directives: Directives): boolean {
  return ['public', 's-maxage', 'must-revalidate'].some((name) => directives.has(name));
}

/** How long it is fresh from its birth; null if it may not be stored. `now` is since 1970. */
export function lifetimeOf(
  status: number,
  headers: Headers,
  now: number,
  { maxAge, defaultAge }: Lifetimes,
): number | null {
  const directives = directivesOf(headers);
  // A cookie is meant for one client, though the RFC would allow storing it.
  if (directives.has('no-store') || directives.has('private') || headers.has('set-cookie'))
    return null;
  if (status < 200 || status === 206 || status === 304) return null;
  const date = dateOf(headers.get('date')) || now;
  const given = directives.get('s-maxage') ?? directives.get('max-age');
  let lifetime: number;
  if (given !== undefined) lifetime = spanOf(given);
  else if (headers.has('expires')) lifetime = dateOf(headers.get('expires')) - date;
  else if (!hasValidator(headers) || !HEURISTIC.includes(status)) return null;
  else
    lifetime =
      defaultAge ?? Math.min((date - dateOf(headers.get('last-modified'))) / 10, LONGEST_GUESS);
  const uncached =
    directives.has('no-cache') ||
    (directives.size === 0 && /no-cache/i.test(headers.get('pragma') ?? ''));
  return uncached || !(lifetime > 0) ? 0 : Math.min(lifetime, maxAge);
}

/** How old it is on arrival, `delay` after it was asked for; NaN if its Age is bad. */
export function initialAge(headers: Headers, now: number, delay: number): number {
  const [age = '0'] = headers.has('age') ? [listOf(headers, 'age')[0] ?? ''] : [];
  // Date has whole seconds, so its last one is no sign of age.
  return Math.max(spanOf(age) + delay, now - 1000 - (dateOf(headers.get('date')) || now));
}

/** Whether a request with these directives takes a response of this age. Nothing stale is ever served. */
export function isFreshFor(directives: Directives, age: number, lifetime: number): boolean {
  if (directives.has('no-cache') || age > spanOf(directives.get('max-age') ?? '')) return false;
  return age + (spanOf(directives.get('min-fresh') ?? '') || 0) < lifetime;
}

/** Whether the client's own copy is the stored one. `bornAt` is since 1970, and stands in for its dates. */
export function isNotModified(request: Headers, stored: Headers, bornAt = NaN): boolean {
  const opaque = (tag = ''): string => tag.replace(/^W\//, '');
  if (request.has('if-none-match'))
    return listOf(request, 'if-none-match').some(
      (tag) => tag === '*' || opaque(tag) === opaque(stored.get('etag')),
    );
  const modified = stored.get('last-modified') ?? stored.get('date');
  const modifiedAt = modified === undefined ? bornAt : dateOf(modified);
  return modifiedAt <= dateOf(request.get('if-modified-since'));
}
