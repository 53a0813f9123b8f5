// The conditions of Envoy's routes, and the order of its virtual hosts.
import { isDeepStrictEqual } from 'node:util';
import type { ClaimMatch, FieldMatch, RouteMatch, TextMatch } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { escapeRegex, headerTextOf, textMatchOf } from './terms.js';

const PLAIN_PATH = /^\/[!"$->@-~]*$/;
const TOKEN_FILTER = 'envoy.filters.http.jwt_authn';
const GRPC: FieldMatch = { name: 'content-type', text: { regex: 'application/grpc([+].*)?' } };

/** Of a HeaderMatcher. */
export function fieldMatchOf(matcher: Part): FieldMatch {
  const text = headerTextOf(matcher) ?? undefined;
  const range = matcher.part('range_match');
  const wantsAbsence = matcher.flag('present_match') === false;
  return {
    name: matcher.text('name'),
    text,
    range: range && { start: range.number('start'), end: range.number('end') },
    invert: (matcher.flag('invert_match') === true) !== wantsAbsence || undefined,
    absentAsEmpty: matcher.flag('treat_missing_header_as_empty'),
  };
}

export function fieldMatchesOf(owner: Part, key: string): FieldMatch[] | undefined {
  return optional(owner.parts(key).map(fieldMatchOf));
}

export function parameterOf(matcher: Part): FieldMatch {
  const text = matcher.part('string_match');
  return {
    name: matcher.text('name'),
    text: text && textMatchOf(text),
    invert: matcher.flag('present_match') === false || undefined,
  };
}

/** Istio asks for a claim that is the text, or a list that has it. */
function claimTextOf(value: Part): TextMatch {
  const ways = value.part('or_match')?.parts('value_matchers') ?? value.unsupported();
  const list = ways.find((way) => way.has('list_match'))?.need('list_match');
  const plain = ways.find((way) => way.has('string_match'));
  if (ways.length !== 2 || list === undefined || plain === undefined) value.refuse('or_match');
  const text = textMatchOf(plain.need('string_match'));
  if (!isDeepStrictEqual(text, textMatchOf(list.need('one_of').need('string_match'))))
    value.refuse('or_match');
  return text;
}

function claimOf(matcher: Part): ClaimMatch {
  if (matcher.text('filter') !== TOKEN_FILTER)
    matcher.refuse('filter', `is supported only as ${TOKEN_FILTER}`);
  const [token, ...path] = matcher.parts('path').map((segment) => segment.text('key') ?? '');
  return { token, path, text: claimTextOf(matcher.need('value')), invert: matcher.flag('invert') };
}

/** What is not a plain path may need a condition on the field ":path". */
function pathOf(match: Part): RouteMatch {
  const ignoreCase = match.flag('case_sensitive') === false;
  if (match.part('connect_matcher') !== undefined) return { methods: ['CONNECT'] };
  const kind = match.which('prefix', 'path', 'path_separated_prefix');
  if (kind === undefined)
    return { pathRegex: (match.part('safe_regex') ?? match.unsupported()).text('regex') };
  const text = match.text(kind) as string;
  const isPlain = !ignoreCase && PLAIN_PATH.test(text);
  if (kind === 'prefix') {
    if (isPlain) return { pathPrefix: text };
    // It is compared with the path alone, so it matches nothing.
    if (text.includes('?')) return { pathRegex: escapeRegex(text) };
    return text === '' ? {} : { fields: [{ name: ':path', text: { prefix: text, ignoreCase } }] };
  }
  if (isPlain) return kind === 'path' ? { path: text } : { pathPrefix: text, wholeSegments: true };
  const rest = kind === 'path' ? '' : '(/.*)?';
  return { pathRegex: `${ignoreCase ? '(?i)' : ''}${escapeRegex(text)}${rest}` };
}

export function matchOf(match: Part): RouteMatch {
  const result = pathOf(match);
  const fraction = match.part('runtime_fraction');
  result.fields = optional([
    ...(result.fields ?? []),
    ...match.parts('headers').map(fieldMatchOf),
    ...(match.part('grpc') ? [GRPC] : []),
  ]);
  result.parameters = optional(match.parts('query_parameters').map(parameterOf));
  result.claims = optional(match.parts('dynamic_metadata').map(claimOf));
  result.percent = fraction && percentOf(fraction, 100);
  return result;
}

export function takesAll(match: RouteMatch = {}): boolean {
  const { path, pathPrefix = '/', pathRegex, fields, parameters, claims, percent } = match;
  return (
    pathPrefix === '/' &&
    (path ?? pathRegex ?? fields ?? parameters ?? claims ?? percent) === undefined
  );
}

/** Exact names first, then wildcards at the start, at the end, and alone; among wildcards the longest first. */
export function byPrecedence(
  hosts: readonly Part[],
): [host: Part, domains: string[] | undefined][] {
  const rank = (domain: string): number =>
    domain === '*' ? 3 : domain.startsWith('*') ? 1 : domain.endsWith('*') ? 2 : 0;
  const seen = new Set<string>();
  const groups = hosts.flatMap((host) => {
    const domains = host.texts('domains').map((domain) => domain.toLowerCase());
    for (const domain of domains)
      if (seen.size === seen.add(domain).size) host.refuse('domains', `${domain} is given twice`);
    const exact = domains.filter((domain) => rank(domain) === 0);
    const all = [
      ...(exact.length > 0 ? [exact] : []),
      ...domains.filter((domain) => rank(domain) > 0).map((domain) => [domain]),
    ];
    return all.map((group) => ({ host, group, rank: rank(group[0]) }));
  });
  groups.sort((a, b) => a.rank - b.rank || (a.rank && b.group[0].length - a.group[0].length));
  return groups.map(({ host, group, rank }) => [host, rank === 3 ? undefined : group]);
}
