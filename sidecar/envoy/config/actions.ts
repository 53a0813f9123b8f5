// What one of Envoy's routes does to a request, as rules: rewrites, hash keys, redirects and direct responses.
import { HASH_VARIABLE } from './cluster.js';
import { matchedLength } from './matches.js';
import type { Part } from './part.js';
import { inlineOf, type Site } from './site.js';
import { argument, headerFetch, line, literal } from './terms.js';

const REDIRECTS = {
  MOVED_PERMANENTLY: 301,
  FOUND: 302,
  SEE_OTHER: 303,
  TEMPORARY_REDIRECT: 307,
  PERMANENT_REDIRECT: 308,
};

function substituted(fetch: string, rewrite: Part): string {
  return `%[${fetch},regsub(${argument(rewrite.need('pattern').text('regex') ?? '')},${argument(rewrite.text('substitution') ?? '')},g)]`;
}

export function pathRules(action: Part, match: Part): string[] {
  const prefix = action.text('prefix_rewrite');
  if (action.has('regex_rewrite'))
    return [line('set-path', substituted('path', action.need('regex_rewrite')))];
  if (prefix === undefined) return [];
  const length = matchedLength(match);
  return [
    length === null
      ? line('set-path', literal(prefix))
      : line('set-pathq', `${literal(prefix)}%[pathq,regsub("^.{${length}}",)]`),
  ];
}

/** The name of a cluster's servers, if they have one. It is set before a server is chosen, so all must agree. */
function serversName(action: Part, site: Site): string | undefined {
  const cluster = site.peek(
    'cluster',
    action.text('cluster') ?? action.refuse('auto_host_rewrite', 'needs one cluster'),
  );
  if (cluster?.text('type') === 'EDS')
    action.refuse('auto_host_rewrite', 'is not supported for EDS');
  const byDns = cluster?.text('type')?.endsWith('_DNS') === true;
  const names = new Set(
    (cluster?.part('load_assignment')?.parts('endpoints') ?? [])
      .flatMap((group) => group.parts('lb_endpoints').map((one) => one.need('endpoint')))
      .map(
        (endpoint) =>
          endpoint.text('hostname') ??
          (byDns ? endpoint.need('address').need('socket_address').text('address') : undefined),
      ),
  );
  if (names.size > 1)
    action.refuse('auto_host_rewrite', 'needs servers that all have one host name');
  return [...names][0];
}

export function hostRules(action: Part, site: Site): string[] {
  const [text, header, regex] = [
    action.flag('auto_host_rewrite')
      ? serversName(action, site)
      : action.text('host_rewrite_literal'),
    action.text('host_rewrite_header'),
    action.part('host_rewrite_path_regex'),
  ];
  const forwarded = action.flag('append_x_forwarded_host')
    ? ['add-header x-forwarded-host %[req.fhdr(host)]']
    : [];
  if (header !== undefined)
    return [
      ...forwarded,
      line(
        'set-header',
        'host',
        `%[${headerFetch(header)}]`,
        'if',
        '{',
        headerFetch(header),
        '-m',
        'len',
        'gt',
        0,
        '}',
      ),
    ];
  const format = regex === undefined ? text && literal(text) : substituted('path', regex);
  return format ? [...forwarded, line('set-header', 'host', format)] : [];
}

/** Each policy that has a value adds it to the key, until a terminal one has. */
export function hashRules(action: Part, after: string[]): string[] {
  let open = '';
  return action.parts('hash_policy').flatMap((policy, index) => {
    const [header, cookie, parameter] = [
      policy.part('header'),
      policy.part('cookie'),
      policy.part('query_parameter'),
    ];
    const bySource = policy.part('connection_properties')?.flag('source_ip');
    const name = (header ?? cookie ?? parameter)?.text(header ? 'header_name' : 'name') ?? '';
    const own = header
      ? headerFetch(name)
      : cookie
        ? `req.cook(${argument(name)})`
        : parameter
          ? `url_param(${argument(name)})`
          : bySource
            ? 'src'
            : policy.unsupported();
    const variable = `txn.hash${index}`;
    const has = `{ var(${variable}) -m found }`;
    const rules = [`${line(`set-var(${variable})`, own)}${open && ` if ${open}`}`];
    const ttl = cookie?.number('ttl');
    const path = cookie?.text('path');
    if (ttl !== undefined) {
      const attributes = `${ttl > 0 ? `; Max-Age=${Math.round(ttl / 1000)}` : ''}${path ? `; Path=${literal(path)}` : ''}; HttpOnly`;
      rules.push(
        `set-var(${variable}_new) uuid if ! ${has} ${open}`,
        `set-var(${variable}) var(${variable}_new)`,
      );
      after.push(
        `${line('add-header', 'set-cookie', `${literal(name)}=%[var(${variable})]${attributes}`)} if { var(${variable}_new) -m found }`,
      );
    }
    if (policy.flag('terminal')) open = `! { var(${HASH_VARIABLE}_done) -m found }`;
    return [
      ...rules,
      `set-var-fmt(${HASH_VARIABLE}) %[var(${HASH_VARIABLE})]%[var(${variable})] if ${has}`,
      ...(policy.flag('terminal')
        ? [`set-var(${HASH_VARIABLE}_done) bool(1) if { var(${HASH_VARIABLE}) -m found }`]
        : []),
    ];
  });
}

export function redirectRules(redirect: Part, match: Part): string[] {
  const scheme = redirect.flag('https_redirect') ? 'https' : redirect.text('scheme_redirect');
  const [host, port, path] = [
    redirect.text('host_redirect'),
    redirect.number('port_redirect'),
    redirect.text('path_redirect'),
  ];
  const dropped =
    port !== undefined
      ? ':[0-9]+$'
      : scheme === undefined
        ? null
        : scheme === 'https'
          ? ':80$'
          : ':443$';
  const authority =
    host === undefined
      ? `%[req.fhdr(host)${dropped === null ? '' : `,regsub("${dropped}",)`}]`
      : literal(host);
  const stripsQuery = redirect.flag('strip_query');
  const target = path?.includes('?') ? literal(path) : stripsQuery ? '%[path]' : '%[pathq]';
  const location = `${scheme === undefined ? '%[req.fhdr(x-forwarded-proto)]' : literal(scheme)}://${authority}${port === undefined ? '' : `:${port}`}${target}`;
  return [
    ...(path === undefined || path.includes('?')
      ? pathRules(redirect, match)
      : [line('set-path', literal(path))]),
    line(
      'return',
      'status',
      redirect.choose('response_code', REDIRECTS, 'MOVED_PERMANENTLY'),
      'hdr',
      'location',
      location,
    ),
  ];
}

export function directRules(response: Part): string[] {
  const body = response.has('body')
    ? ['content-type', 'text/plain', 'string', inlineOf(response.need('body'))]
    : [];
  return [line('return', 'status', response.number('status') ?? 200, ...body)];
}
