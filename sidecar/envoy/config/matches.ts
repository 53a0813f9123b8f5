// The conditions of Envoy's routes, and the order of its virtual hosts.
import type { RouteMatch } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { chanceTerm } from './rbac.js';
import { argument, escapeRegex, headerTerms, line, textMatchOf, textTerm } from './terms.js';

const PLAIN_PATH = /^\/[!"$->@-~]*$/;

function pathOf(match: Part, terms: string[]): RouteMatch {
  const ignoreCase = match.flag('case_sensitive') === false;
  const kind = match.which('prefix', 'path', 'path_separated_prefix');
  if (kind === undefined)
    return { pathRegex: (match.part('safe_regex') ?? match.unsupported()).text('regex') };
  const text = match.text(kind) as string;
  if (kind === 'path_separated_prefix')
    return { pathRegex: `${ignoreCase ? '(?i)' : ''}${escapeRegex(text)}(/.*)?` };
  if (!ignoreCase && PLAIN_PATH.test(text))
    return kind === 'path' ? { path: text } : { pathPrefix: text };
  if (text !== '')
    terms.push(
      kind === 'path'
        ? textTerm('path', { exact: text, ignoreCase })
        : textTerm('pathq', { prefix: text, ignoreCase }),
    );
  return {};
}

function parameterTerm(matcher: Part): string {
  const fetch = `query,first_param(${argument(matcher.text('name') ?? '')})`;
  if (matcher.has('string_match'))
    return textTerm(fetch, textMatchOf(matcher.need('string_match')));
  return `${matcher.flag('present_match') === false ? '! ' : ''}${line('{', fetch, '-m', 'found', '}')}`;
}

export function matchOf(match: Part): RouteMatch {
  const terms = [
    ...match.parts('headers').flatMap(headerTerms),
    ...match.parts('query_parameters').map(parameterTerm),
  ];
  const path = pathOf(match, terms);
  if (match.part('grpc')) terms.push('{ req.fhdr(content-type) -m reg ^application/grpc($|[+]) }');
  if (match.has('runtime_fraction')) terms.push(chanceTerm(match.part('runtime_fraction'), 100));
  return { ...path, condition: terms.length > 0 ? `if ${terms.join(' ')}` : undefined };
}

/** The length of the path that `prefix_rewrite` replaces; null for all of it. */
export function matchedLength(match: Part): number | null {
  const text = match.text('prefix') ?? match.text('path_separated_prefix');
  return text === undefined ? null : Buffer.byteLength(text);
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
