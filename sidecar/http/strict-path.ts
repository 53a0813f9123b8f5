// Brings a request's path to the one spelling that rules, routes and the server all read alike.
import { Failure } from './failure.js';
import type { RequestHead } from './message.js';

/** A path with none of these is already in that spelling. */
const SUSPECT = /[%\\#]|\/[/.;]/;

/** Servers disagree on what these mean, so no spelling of them is safe. */
const AMBIGUOUS: readonly (readonly [RegExp, string])[] = [
  [/%2f/i, 'an encoded slash'],
  [/\\|%5c/i, 'a backslash'],
  [/%00/, 'an encoded NUL'],
  [/#/, 'a fragment'],
  // A servlet container drops a segment's parameters, and then resolves what is left of it.
  [/\/\.\.?(;|%3b)/i, 'a dot segment with parameters'],
  [/\/;[^/]*\//, 'an empty segment with parameters'],
];

/** RFC 3986, sections 6.2.2.1 and 6.2.2.2. */
export function decodeUnreserved(escape: string): string {
  const character = String.fromCharCode(parseInt(escape.slice(1), 16));
  return /[\w.~-]/.test(character) ? character : escape;
}

function resolveSegments(path: string): string {
  const kept: string[] = [];
  for (const segment of path.split('/')) {
    if (segment === '..') kept.pop();
    else if (segment !== '' && segment !== '.') kept.push(segment);
  }
  if (/\/\.{0,2}$/.test(path)) kept.push('');
  return `/${kept.join('/')}`;
}

function refusal(what: string): Failure {
  return new Failure('bad_request', `the path has ${what}`);
}

/** Rewrites the target's path and leaves its query, or returns why the request is refused. */
export function makePathStrict(request: RequestHead): Failure | null {
  const { target, path, pathStart } = request;
  // Some URL parsers end the authority at a backslash, and so find another path than ours.
  if (pathStart > 0 && target.lastIndexOf('\\', pathStart) >= 0) return refusal('a backslash');
  if (!SUSPECT.test(path)) return null;
  // Decoding what follows a stray "%" could make a new escape of it.
  if (/%(?![\da-f]{2})/i.test(path)) return refusal('a broken percent escape');
  const decoded = path.replace(/%[\da-f]{2}/gi, (escape) => decodeUnreserved(escape.toUpperCase()));
  const ambiguity = AMBIGUOUS.find(([pattern]) => pattern.test(decoded));
  if (ambiguity !== undefined) return refusal(ambiguity[1]);
  const query = target.slice(pathStart + path.length);
  request.target = target.slice(0, pathStart) + resolveSegments(decoded) + query;
  return null;
}
