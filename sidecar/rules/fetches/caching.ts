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

function hasCacheableCookie({ request, response, state }: RuleContext): boolean | undefined {
  if (request === null || response === null) return undefined;
  const { fields } = response.headers;
  const linesOf = (name: string): string[] =>
    fields.filter((_, at) => at % 2 === 1 && fields[at - 1] === name);
  // The cluster's own cookie names a server, and is nobody's secret.
  const inserted = state.get(COOKIE_FLAGS)?.[1] === 'I' ? 1 : 0;
  if (linesOf('set-cookie').length <= inserted) return false;
  const control = linesOf('cache-control').join(',');
  if (KEEPS_PRIVATE.test(control) || linesOf('pragma').some((line) => /^no-cache/i.test(line)))
    return false;
  return (
    PUBLIC.test(control) ||
    (CACHEABLE_STATUSES.includes(response.status) && CACHEABLE_METHODS.includes(request.method))
  );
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
