// What one of Envoy's routes does to a request: rewrites, hash keys, timeouts, redirects and direct responses.
import type * as spec from '../../model/generated/types.js';
import { binaryOf } from './bytes.js';
import { discoveryOf } from './dns.js';
import type { Part } from './part.js';
import { inlineOf, optional, type Site } from './site.js';

const REDIRECTS = {
  MOVED_PERMANENTLY: 301,
  FOUND: 302,
  SEE_OTHER: 303,
  TEMPORARY_REDIRECT: 307,
  PERMANENT_REDIRECT: 308,
};

function substitutionOf(rewrite: Part | undefined): spec.Substitution | undefined {
  if (rewrite === undefined) return undefined;
  return {
    pattern: rewrite.need('pattern').text('regex'),
    replacement: rewrite.text('substitution'),
  };
}

/** `prefix_rewrite` replaces what has matched, which may be the whole path. */
function pathRewriteOf(action: Part, match: Part): spec.PathRewrite | undefined {
  const regex = substitutionOf(action.part('regex_rewrite'));
  const to = action.text('prefix_rewrite');
  if (regex !== undefined) return { regex };
  if (!to) return undefined;
  const from = match.text('prefix') ?? match.text('path_separated_prefix');
  return from === undefined ? { whole: to } : { prefix: { from, to } };
}

/** The host name of each of a cluster's servers, or undefined for one that has none. */
function serverNamesOf(name: string, site: Site): (string | undefined)[] {
  const cluster = site.peek('cluster', name);
  const type = cluster && discoveryOf(cluster);
  const assignment =
    type === 'EDS'
      ? site.peek('endpoints', cluster?.part('eds_cluster_config')?.text('service_name') ?? name)
      : cluster?.part('load_assignment');
  const byDns = type?.endsWith('_DNS') === true;
  return (assignment?.parts('endpoints') ?? [])
    .flatMap((group) => group.parts('lb_endpoints').map((one) => one.need('endpoint')))
    .map(
      (endpoint) =>
        endpoint.text('hostname') ??
        (byDns ? endpoint.need('address').need('socket_address').text('address') : undefined),
    );
}

/** The name of a route's servers, if they have one. It is set before a server is chosen, so all must agree. */
function serversName(action: Part, site: Site): string | undefined {
  const shares = action
    .part('weighted_clusters')
    ?.parts('clusters')
    .filter((share) => share.number('weight'));
  const clusters = shares?.map((share) => share.text('name') ?? '') ?? [
    action.text('cluster') ?? action.refuse('auto_host_rewrite', 'needs clusters that are named'),
  ];
  const names = new Set(clusters.flatMap((name) => serverNamesOf(name, site)));
  if (names.size > 1)
    action.refuse('auto_host_rewrite', 'needs servers that all have one host name');
  return [...names][0];
}

/** `quiet`: the server is not told what has been replaced. */
export function rewriteOf(
  action: Part,
  match: Part,
  site: Site,
  quiet: boolean,
): spec.Rewrite | undefined {
  const isAutomatic = action.flag('auto_host_rewrite');
  const rewrite = {
    path: pathRewriteOf(action, match),
    host:
      (isAutomatic ? serversName(action, site) : action.text('host_rewrite_literal')) || undefined,
    hostHeader: action.text('host_rewrite_header'),
    hostFromPath: substitutionOf(action.part('host_rewrite_path_regex')),
  };
  const forwardedHost = action.flag('append_x_forwarded_host');
  const shares = action.part('weighted_clusters')?.parts('clusters') ?? [];
  const acts =
    Object.values(rewrite).some((value) => value !== undefined) ||
    shares.some((share) => share.has('host_rewrite_literal'));
  if (!acts) return undefined;
  return {
    ...rewrite,
    forwardedHost,
    originalPathHeader: quiet ? undefined : 'x-envoy-original-path',
    originalHostHeader: quiet ? undefined : 'x-envoy-original-host',
  };
}

/** The attributes of one of Envoy's cookies, but for its age. */
export function attributesOf(cookie: Part): string[] | undefined {
  const path = cookie.text('path');
  const others = cookie
    .parts('attributes')
    .map((one) => [one.text('name'), one.text('value')].filter(Boolean).join('='));
  return optional([...(path ? [`Path=${path}`] : []), ...others]);
}

function hashSourceOf(policy: Part): spec.HashKey {
  if (policy.has('header')) return { header: policy.need('header').text('header_name') };
  if (policy.has('query_parameter'))
    return { parameter: policy.need('query_parameter').text('name') };
  if (policy.part('connection_properties')?.flag('source_ip')) return { clientAddress: true };
  const cookie = policy.part('cookie') ?? policy.unsupported();
  const lifetime = cookie.number('ttl');
  return { cookie: { name: cookie.text('name'), lifetime, attributes: attributesOf(cookie) } };
}

export function hashKeysOf(action: Part): spec.HashKey[] | undefined {
  // Connection properties that ask for no address give no key.
  const policies = action
    .parts('hash_policy')
    .filter((policy) => policy.part('connection_properties')?.has('source_ip') !== false);
  return optional(
    policies.map((policy) => ({ ...hashSourceOf(policy), last: policy.flag('terminal') })),
  );
}

/** Only the query of `path_redirect` outlasts `strip_query`, though another rewrite may give a whole path too. */
function redirectedPathOf(redirect: Part, match: Part): spec.Redirect['path'] {
  const path = pathRewriteOf(redirect, match);
  if (path?.whole === undefined || !redirect.flag('strip_query')) return path;
  return { ...path, whole: path.whole.split('?', 1)[0] };
}

export function redirectOf(redirect: Part, match: Part): spec.Redirect {
  const whole = redirect.text('path_redirect');
  return {
    status: redirect.choose('response_code', REDIRECTS, 'MOVED_PERMANENTLY'),
    scheme: redirect.flag('https_redirect') ? 'https' : redirect.text('scheme_redirect'),
    host: redirect.text('host_redirect'),
    port: redirect.number('port_redirect'),
    path: whole ? { whole } : redirectedPathOf(redirect, match),
    stripQuery: redirect.flag('strip_query'),
  };
}

export function responseOf(response: Part): spec.DirectResponse {
  const source = response.part('body');
  const body = source && inlineOf(source);
  const bodyBase64 = binaryOf(body ?? '')?.toString('base64');
  return { status: response.number('status'), ...(bodyBase64 ? { bodyBase64 } : { body }) };
}
