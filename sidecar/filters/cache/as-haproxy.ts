// What HAProxy's cache stores and serves, where that is not what RFC 9111 lays down.
import { trimBlanks, type Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import { directivesOf, lifetimeOf, listOf, spanOf, type Lifetimes } from './policy.js';

const VARIED = ['accept-encoding', 'origin', 'referer'];
/** IANA's registry. */
const CODINGS = 'aes128gcm br compress deflate exi gzip identity pack200-gzip zstd'.split(' ');
/** It does not weigh an entry's age against any of these, and asks the server instead. */
const FRESHNESS = ['no-cache', 'max-age', 'min-fresh', 'max-stale'];

function codingOf(token: string): string {
  return trimBlanks(token)
    .toLowerCase()
    .replace(/^x-(?=gzip$|compress$)/, '');
}

function codingsOf(response: Headers): string[] {
  const codings = listOf(response, 'content-encoding').map(codingOf);
  return codings.length === 0 ? ['identity'] : codings;
}

export const haproxyPolicy = {
  bypasses({ version, headers }: RequestHead): boolean {
    return version === '1.0' || headers.has('upgrade');
  },

  /** A target that is only a path counts as one of HTTPS, however it came. */
  schemeOf({ uri }: RequestHead): string {
    return /^([a-z][a-z\d+.-]*):\/\//i.exec(uri)?.[1].toLowerCase() ?? 'https';
  },

  /** The directives that it acts on, in the standard's terms. */
  heeded(request: Headers, given: ReadonlyMap<string, string>): Map<string, string> {
    const heeded = new Map<string, string>();
    if (request.has('authorization') || FRESHNESS.some((name) => given.has(name)))
      heeded.set('no-cache', '');
    if (given.has('no-store')) heeded.set('no-store', '');
    return heeded;
  },

  stores(status: number, response: Headers, vary: readonly string[]): boolean {
    if (status !== 200 || !vary.every((name) => VARIED.includes(name))) return false;
    if (directivesOf(response).has('no-cache')) return false;
    if (listOf(response, 'pragma').includes('no-cache')) return false;
    if (!vary.includes('accept-encoding')) return true;
    return codingsOf(response).every((coding) => CODINGS.includes(coding));
  },

  /** Date does not count, and the cache's own limit runs from now. Null if it may not be stored. */
  timesOf(response: Headers, now: number, limits: Lifetimes): [age: number, life: number] | null {
    const undated = response.clone();
    undated.remove('date');
    const age = spanOf(listOf(response, 'age').at(0) ?? '0');
    const lifetime = lifetimeOf(200, undated, now, { ...limits, maxAge: limits.maxAge + age });
    return lifetime !== null && age < lifetime ? [age, lifetime] : null;
  },

  /** Stands for Accept-Encoding in what tells a URL's variants apart. */
  variantOf(response: Headers): string {
    return codingsOf(response).join();
  },

  accepts(request: Headers, response: Headers): boolean {
    if (!request.has('accept-encoding')) return true;
    const welcome = new Map<string, boolean>([['identity', true]]);
    for (const item of listOf(request, 'accept-encoding'))
      welcome.set(codingOf(item.split(';', 1)[0]), !/;\s*q=0(\.0*)?$/i.test(item));
    return codingsOf(response).every((coding) => welcome.get(coding) ?? welcome.get('*') ?? false);
  },
};

export type HaproxyPolicy = typeof haproxyPolicy;
