// Writes Envoy's matchers, formats and header changes in the rule language.
import type { TextMatch } from '../../model/generated/types.js';
import { toByteString } from '../../net/latin1.js';
import { joinWords } from '../../rules/syntax.js';
import type { Part } from './part.js';

/** Holds the client's address, which trusted proxies may have named in x-forwarded-for. */
export const REMOTE_VARIABLE = 'txn.remote_ip';

const PSEUDO_HEADERS: Record<string, string | undefined> = {
  ':method': 'method,concat()',
  ':path': 'pathq',
  ':authority': 'req.fhdr(host)',
  ':scheme': 'req.fhdr(x-forwarded-proto),lower,regsub("^(https?)$|^.*$",\\1),regsub("^$",http)',
};
const OPERATORS: Record<string, string | undefined> = {
  DOWNSTREAM_REMOTE_ADDRESS: '%[src]:%[src_port]',
  DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT: '%[src]',
  DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT: '%[fc_src]',
  DOWNSTREAM_LOCAL_ADDRESS: '%[dst]:%[dst_port]',
  DOWNSTREAM_LOCAL_ADDRESS_WITHOUT_PORT: '%[dst]',
  DOWNSTREAM_LOCAL_PORT: '%[dst_port]',
  DOWNSTREAM_PEER_URI_SAN: '%[ssl_c_uri]',
  DOWNSTREAM_PEER_SUBJECT: '%[ssl_c_s_dn(,0,rfc2253)]',
  DOWNSTREAM_TLS_VERSION: '%[ssl_fc_protocol]',
  REQUESTED_SERVER_NAME: '%[ssl_fc_sni]',
  PROTOCOL: 'HTTP/%[req.ver]',
  UPSTREAM_CLUSTER: '%[be_name]',
};
const HEADER_OPERATORS: typeof OPERATORS = {
  ...OPERATORS,
  DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT: `%[var(${REMOTE_VARIABLE})]`,
};
/** These are known only once there is a response. */
const LATE_OPERATORS: Record<string, string | undefined> = {
  START_TIME: '%[request_date(ms),ms_utime(%Y-%m-%dT%H:%M:%S.%3NZ)]',
  RESPONSE_CODE: '%ST',
  RESPONSE_FLAGS: '%ts',
  BYTES_RECEIVED: '%U',
  BYTES_SENT: '%B',
  DURATION: '%Ta',
  RESPONSE_DURATION: '%Tr',
  UPSTREAM_HOST: '%si:%sp',
  UPSTREAM_REMOTE_ADDRESS: '%si:%sp',
  GRPC_STATUS_NUMBER: '%[grpc.status]',
};

/** One line of these words, whatever is in them. */
export function line(...words: (string | number)[]): string {
  return joinWords(words.map((word) => toByteString(String(word))));
}

/** Text that stands for itself in a format. */
export function literal(text: string): string {
  return text.replaceAll('%', '%%');
}

/** Text as an argument of a fetch or a converter. */
export function argument(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}

export function escapeRegex(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}

export function headerFetch(name: string): string {
  return PSEUDO_HEADERS[name.toLowerCase()] ?? `req.fhdr(${argument(name.toLowerCase())})`;
}

export function textMatchOf(matcher: Part): TextMatch {
  const kind = matcher.which('exact', 'prefix', 'suffix', 'contains');
  const ignoreCase = matcher.flag('ignore_case');
  if (kind !== undefined) return { [kind]: matcher.text(kind), ignoreCase };
  return { regex: (matcher.part('safe_regex') ?? matcher.unsupported()).text('regex') };
}

export function textTerm(expression: string, { ignoreCase, ...comparison }: TextMatch): string {
  const [[kind, text]] = Object.entries(comparison);
  const method = { exact: 'str', prefix: 'beg', suffix: 'end', contains: 'sub' }[kind];
  // A pattern that is a lone brace would end the term.
  const plain = method !== undefined && text !== '}' && text !== '';
  const escaped = `${kind === 'suffix' || kind === 'contains' ? '' : '^'}${escapeRegex(text)}${kind === 'exact' || kind === 'suffix' ? '$' : '()'}`;
  const pattern = plain ? text : method === undefined ? `^(?:${text})$` : escaped;
  return line(
    '{',
    expression,
    ...(ignoreCase ? ['-i'] : []),
    '-m',
    plain ? method : 'reg',
    '--',
    pattern,
    '}',
  );
}

export function negate(term: string): string {
  return term.startsWith('! ') ? term.slice(2) : `! ${term}`;
}

/** The comparison of a HeaderMatcher; null if it has none of text. */
export function headerTextOf(matcher: Part): TextMatch | null {
  const old = matcher.which('exact_match', 'prefix_match', 'suffix_match', 'contains_match');
  if (old !== undefined) return { [old.replace('_match', '')]: matcher.text(old) };
  if (matcher.has('safe_regex_match'))
    return { regex: matcher.need('safe_regex_match').text('regex') };
  return matcher.has('string_match') ? textMatchOf(matcher.need('string_match')) : null;
}

/**
 * Terms that must all hold. As in Envoy, each line of a field is compared by itself, and an absent field
 * fails any comparison, inverted or not.
 */
export function headerTerms(matcher: Part): string[] {
  const name = matcher.text('name') ?? '';
  const fetch =
    matcher.flag('treat_missing_header_as_empty') && PSEUDO_HEADERS[name] === undefined
      ? `req.fhdr_or_empty(${argument(name.toLowerCase())})`
      : headerFetch(name);
  const present = line('{', fetch, '-m', 'found', '}');
  const [text, range, inverts] = [
    headerTextOf(matcher),
    matcher.part('range_match'),
    matcher.flag('invert_match') === true,
  ];
  if (text === null && range === undefined)
    return [(matcher.flag('present_match') ?? true) !== inverts ? present : negate(present)];
  // What is not an integer becomes the range's end, which lies outside it.
  const digits = `${fetch},regsub("^(.+[^0-9].*|[^0-9+-].*|[+-]?)$",${range?.number('end') ?? 0})`;
  const term =
    text === null
      ? line(
          '{',
          digits,
          '-m',
          'int',
          '--',
          `${range?.number('start') ?? 0}:${(range?.number('end') ?? 0) - 1}`,
          '}',
        )
      : textTerm(fetch, text);
  return inverts ? [present, negate(term)] : [term];
}

/** `late` is for a log or a response. `unknown` gives what stands for an operator that we lack. */
export function formatOf(
  text: string,
  late: boolean,
  unknown: (operator: string) => string,
  operators = OPERATORS,
): string {
  return text.replace(
    /%%|%([A-Z_]+)(?:\(([^)]*)\))?(?::(\d+))?%|%/g,
    (whole, name?: string, args = '', length?: string) => {
      if (name === undefined) return '%%';
      const fields: string[] = args.split('?');
      const cut = length === undefined ? '' : `,bytes(0,${length})`;
      // Of two names the last is the usual field, and the first one that only Envoy sets.
      if (name === 'REQ' || name === 'REQUEST_HEADER')
        return `%[${headerFetch(fields[fields.length - 1])}${cut}]`;
      if (late && (name === 'RESP' || name === 'RESPONSE_HEADER'))
        return `%[res.fhdr(${argument(fields[0].toLowerCase())})${cut}]`;
      return operators[name] ?? (late ? LATE_OPERATORS[name] : undefined) ?? unknown(whole);
    },
  );
}

/** The rules for `request_headers_to_add` and `request_headers_to_remove`, or their like for responses. */
export function headerRules(
  owner: Part,
  side: 'request' | 'response',
  terms: readonly string[] = [],
): string[] {
  const rule = (words: string[], ...more: string[]): string =>
    [line(...words), ...(terms.length + more.length > 0 ? ['if', ...terms, ...more] : [])].join(
      ' ',
    );
  const additions = owner.parts(`${side}_headers_to_add`).flatMap((option) => {
    const header = option.need('header');
    const name = header.text('key')?.toLowerCase() ?? '';
    const value = formatOf(
      header.text('value') ?? header.text('raw_value') ?? '',
      side === 'response',
      (operator) => header.refuse('value', `${operator} is not supported`),
      HEADER_OPERATORS,
    );
    const present = line('{', `${side.slice(0, 3)}.fhdr(${argument(name)})`, '-m', 'found', '}');
    const ways = {
      APPEND_IF_EXISTS_OR_ADD: rule(['add-header', name, value]),
      ADD_IF_ABSENT: rule(['add-header', name, value], negate(present)),
      OVERWRITE_IF_EXISTS_OR_ADD: rule(['set-header', name, value]),
      OVERWRITE_IF_EXISTS: rule(['set-header', name, value], present),
    };
    const chosen = option.choose(
      'append_action',
      ways,
      option.flag('append') === false ? 'OVERWRITE_IF_EXISTS_OR_ADD' : 'APPEND_IF_EXISTS_OR_ADD',
    );
    return option.flag('keep_empty_value') || value !== '' ? [chosen] : [];
  });
  return [
    ...owner
      .texts(`${side}_headers_to_remove`)
      .map((name) => rule(['del-header', name.toLowerCase()])),
    ...additions,
  ];
}
