// The normalize-uri action, which brings equivalent request targets to one spelling.
import { lookUp } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
import type { RequestHead } from '../../http/message.js';
import { decodeUnreserved } from '../../http/strict-path.js';
import { Outcome } from '../context.js';
import type { Action, Words } from '../keyword.js';

/** Null refuses the request. */
type Normalizer = (
  path: string,
  query: string | undefined,
) => [path: string, query: string | undefined] | null;

function onPath(change: (path: string) => string): Normalizer {
  return (path, query) => [change(path), query];
}

/** With "strict", a "%" that starts no escape refuses the request. */
function onEscapes(words: Words, change: (escape: string) => string): Normalizer {
  const strict = words.accept('strict');
  const apply = (text: string): string => text.replace(/%[\da-f]{2}/gi, change);
  return (path, query) =>
    strict && /%(?![\da-f]{2})/i.test(`${path}?${query}`)
      ? null
      : [apply(path), query && apply(query)];
}

/** Without `full`, a ".." that would climb above the root stays. */
function stripDotDot(path: string, full: boolean): string {
  const segments = path.slice(1).split('/');
  const kept: string[] = [];
  segments.forEach((segment, index) => {
    const climbs = segment === '..' && (full || (kept.length > 0 && kept.at(-1) !== '..'));
    if (climbs) kept.pop();
    else kept.push(segment);
    if (segment === '..' && index === segments.length - 1) kept.push('');
  });
  return `/${kept.join('/')}`;
}

function byName(a: string, b: string): number {
  const [first, second] = [a, b].map((parameter) => parameter.split('=', 1)[0]);
  return first < second ? -1 : Number(first > second);
}

const NORMALIZERS: Record<string, (words: Words) => Normalizer> = {
  'fragment-encode': () => (path, query) => [
    path.replaceAll('#', '%23'),
    query?.replaceAll('#', '%23'),
  ],
  'fragment-strip': () => (path, query) => [
    path.split('#', 1)[0],
    path.includes('#') ? undefined : query?.split('#', 1)[0],
  ],
  'path-merge-slashes': () => onPath((path) => path.replace(/\/{2,}/g, '/')),
  'path-strip-dot': () => onPath((path) => path.replace(/(?<=\/)\.(?:\/|$)/g, '')),
  'path-strip-dotdot': (words) => {
    const full = words.accept('full');
    return onPath((path) => stripDotDot(path, full));
  },
  'percent-decode-unreserved': (words) => onEscapes(words, decodeUnreserved),
  'percent-to-uppercase': (words) => onEscapes(words, (escape) => escape.toUpperCase()),
  'query-sort-by-name': () => (path, query) => [path, query?.split('&').sort(byName).join('&')],
};

export const normalizeUri: Action = {
  names: ['normalize-uri'],
  args: `${Object.keys(NORMALIZERS).join('|')} [full|strict]`,
  summary: 'Rewrites the target in one standard way. `strict` answers 400 to a broken escape.',
  phases: ['request'],
  compile(words) {
    const normalize = lookUp(NORMALIZERS, words.take('the normalizer'), 'normalizer')(words);
    return (context) => {
      const request = context.request as RequestHead;
      if (request.path === '') return Outcome.Next;
      const result = normalize(request.path, request.query);
      if (result === null) {
        context.fail(new Failure('bad_request', 'a broken percent escape'));
        return Outcome.Stop;
      }
      const [path, query] = result;
      request.target =
        request.target.slice(0, request.pathStart) +
        path +
        (query === undefined ? '' : `?${query}`);
      return Outcome.Next;
    };
  },
};
