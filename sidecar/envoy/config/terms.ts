// Envoy's matchers of text, and its formats in the rule language.
import type { TextMatch } from '../../model/generated/types.js';
import type { Part } from './part.js';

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

/** Text that stands for itself in a format. */
export function literal(text: string): string {
  return text.replaceAll('%', '%%');
}

/** Text as an argument of a fetch or a converter. */
function argument(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}

export function escapeRegex(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}

function headerFetch(name: string): string {
  return PSEUDO_HEADERS[name.toLowerCase()] ?? `req.fhdr(${argument(name.toLowerCase())})`;
}

export function textMatchOf(matcher: Part): TextMatch {
  const kind = matcher.which('exact', 'prefix', 'suffix', 'contains');
  const ignoreCase = matcher.flag('ignore_case');
  if (kind !== undefined) return { [kind]: matcher.text(kind), ignoreCase };
  return { regex: (matcher.part('safe_regex') ?? matcher.unsupported()).text('regex') };
}

/** The comparison of a HeaderMatcher; null if it has none of text. */
export function headerTextOf(matcher: Part): TextMatch | null {
  const old = matcher.which('exact_match', 'prefix_match', 'suffix_match', 'contains_match');
  if (old !== undefined) return { [old.replace('_match', '')]: matcher.text(old) };
  if (matcher.has('safe_regex_match'))
    return { regex: matcher.need('safe_regex_match').text('regex') };
  return matcher.has('string_match') ? textMatchOf(matcher.need('string_match')) : null;
}

/** A request's format. `unknown` gives what stands for an operator that we lack. */
export function formatOf(text: string, unknown: (operator: string) => string): string {
  return text.replace(
    /%%|%([A-Z_]+)(?:\(([^)]*)\))?(?::(\d+))?%|%/g,
    (whole, name?: string, args = '', length?: string) => {
      if (name === undefined) return '%%';
      const fields: string[] = args.split('?');
      const cut = length === undefined ? '' : `,bytes(0,${length})`;
      // Of two names the last is the usual field, and the first one that only Envoy sets.
      if (name === 'REQ' || name === 'REQUEST_HEADER')
        return `%[${headerFetch(fields[fields.length - 1])}${cut}]`;
      return OPERATORS[name] ?? unknown(whole);
    },
  );
}
