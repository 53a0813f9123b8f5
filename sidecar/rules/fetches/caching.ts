// The fetch behind `option checkcache`: whether a shared cache could give one client's cookie to others.
import type { RuleContext } from '../context.js';
import { COOKIE_FLAGS } from '../cookie-state.js';
import type { Fetch } from '../keyword.js';
import { plain } from './define.js';

const CACHEABLE_STATUSES = [200, 203, 204, 206, 300, 301, 404, 405, 410, 414, 501];
const CACHEABLE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
const KEEPS_PRIVATE =
  /(?:^|,)\s*(?:(?:private|no-store|no-cache|max-age=0|s-maxage=0)\s*(?:,|$)|no-cache="set-cookie[",])/i;
const PUBLIC = /(?:^|,)\s*public\s*(?:,|$)/i;

/** Without one of these, a cache can neither tell how long a response is fresh nor ask. */
const DATING_FIELDS = ['etag', 'last-modified', 'expires'];
const LIFETIME = /(?:^|,)\s*(?:max-age|s-maxage)=/i;

function linesOf({ response }: RuleContext, name: string): string[] {
  return response?.headers.getAll(name) ?? [];
}

function isCacheable(context: RuleContext): boolean {
  const { request, response } = context;
  const control = linesOf(context, 'cache-control').join(',');
  if (request === null || response === null || KEEPS_PRIVATE.test(control)) return false;
  if (linesOf(context, 'pragma').some((line) => /^no-cache/i.test(line))) return false;
  return (
    PUBLIC.test(control) ||
    (CACHEABLE_STATUSES.includes(response.status) && CACHEABLE_METHODS.includes(request.method))
  );
}

/** A shared cache both may and can store the response. */
export function isStorable(context: RuleContext): boolean {
  const isDated =
    DATING_FIELDS.some((name) => context.response?.headers.has(name)) ||
    LIFETIME.test(linesOf(context, 'cache-control').join(','));
  return isDated && isCacheable(context);
}

function hasCacheableCookie(context: RuleContext): boolean | undefined {
  if (context.request === null || context.response === null) return undefined;
  // The cluster's own cookie names a server, and is nobody's secret.
  const inserted = context.state.get(COOKIE_FLAGS)?.[1] === 'I' ? 1 : 0;
  return linesOf(context, 'set-cookie').length > inserted && isCacheable(context);
}

export const cacheableCookie: Fetch = {
  ...plain(
    'res.cacheable_cookie',
    'bool',
    'The response sets a cookie, and a shared cache may store it.',
    hasCacheableCookie,
  ),
  needsHttp: true,
  needsResponse: true,
};
