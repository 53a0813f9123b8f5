// What Envoy's cache leaves to the server, of all that RFC 9111 would let it answer.
import type { Headers } from '../../http/headers.js';
import type { CacheAsEnvoy } from '../../model/generated/types.js';
import { anyMatch } from '../fields.js';
import { directivesOf, type Directives } from './policy.js';

export interface Restrictions {
  bypasses(request: Headers): boolean;
  /** Those of a request's directives that count. */
  heeded(directives: Directives): Directives;
  stores(status: number, response: Headers, vary: readonly string[]): boolean;
}

const FOR_SERVER = ['authorization', 'if-none-match', 'if-modified-since'];
const STATUSES = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 451, 501];
const LIFETIMES = ['max-age', 's-maxage', 'no-cache'];

function tellsLifetime(headers: Headers): boolean {
  const directives = directivesOf(headers);
  const hasEnd = headers.has('expires') || LIFETIMES.some((name) => directives.has(name));
  return hasEnd && headers.has('date');
}

export function restrictionsOf(spec: CacheAsEnvoy): Restrictions {
  const mayVary = anyMatch(['asEnvoy', 'vary'], spec.vary);
  return {
    bypasses: (request) => FOR_SERVER.some((name) => request.has(name)),
    heeded(directives) {
      const all = spec.ignoreRequestDirectives ? [] : [...directives];
      return new Map(all.filter(([name]) => name !== 'only-if-cached'));
    },
    stores: (status, response, vary) =>
      STATUSES.includes(status) && tellsLifetime(response) && vary.every((name) => mayVary(name)),
  };
}
