// What a route does with a request: rewrites, redirects, direct responses, and the choice of a cluster.
import { httpFilter } from '#support/envoy.js';
import { statedFor } from '../filter-draws.js';
import { appCluster, BOTH, headerLines, listenerOf } from '../http-draws.js';

const MATCHES = [
  { prefix: '/' },
  { prefix: '' },
  { prefix: '/a' },
  { prefix: '/a/' },
  { prefix: '/A', case_sensitive: false },
  { prefix: '/a?q' },
  { path: '/a' },
  { path: '/A/b', case_sensitive: false },
  { path_separated_prefix: '/a' },
  { safe_regex: { regex: '/a.*' } },
];
const PATHS = ['/a', '/a', '/a/', '/a/b', '/a/b', '/ab', '/a/b.test/c', '/a//b', '/a/%41;x'];
const QUERIES = ['', '', '?', '?q=1', '?q=/a&r'];
const NEW_PATHS = ['/', '/n', '/n/', '/n?z=1', '/n%20m', '//n'];
const HOSTS = ['h', 'h:80', 'h:443', 'h:8080', '[::1]', '[::1]:80', 'H.test'];
const SUBSTITUTIONS = [
  ['^/a', '/n'],
  ['^/a/?(.*)$', '/\\1'],
  ['a', 'xx'],
  ['/([^/]+)/([^/]+)', '/\\2/\\1'],
  ['b*', '-'],
  ['^.*$', '/n?z=\\0'],
  ['nothing', '/n'],
  ['(?i)/A(x)?', '/$1\\1'],
  ['/b', ''],
  ['^/a', ''],
];
const HOSTS_FROM_PATH = [
  ['^/a/([^/]+).*$', '\\1'],
  ['^.*$', 'fixed.test'],
  ['^.*$', ''],
  ['/', '.'],
];
const SENT = {
  'x-host': ['other.test', 'other.test:81', ''],
  'x-forwarded-host': ['h', 'before.test', 'h, before.test', 'before.test, h'],
  'x-forwarded-proto': ['http', 'https', 'HTTPS', 'ftp'],
  'x-envoy-original-path': ['/earlier'],
  'x-envoy-original-host': ['earlier.test'],
};

function substitution(random, choices) {
  const [regex, text] = random.pick(choices);
  return { pattern: { regex }, substitution: text };
}

function pathChange(random) {
  return random.pick([
    {},
    { prefix_rewrite: random.pick(NEW_PATHS) },
    { regex_rewrite: substitution(random, SUBSTITUTIONS) },
  ]);
}

function destination(random, world) {
  const [app, missing] = [world.name('app'), world.name('missing')];
  const share = {
    name: random.pick([app, app, app, missing]),
    weight: random.pick([1, 100]),
    ...random.fields({ host_rewrite_literal: 'share.test' }),
  };
  const clusters = random.shuffle([share, { name: world.name('idle'), weight: 0 }]);
  return random.pick([
    { cluster: app },
    { cluster: app },
    { cluster: app },
    { cluster: missing },
    { cluster_header: random.pick(['x-cluster', 'X-Cluster']) },
    { weighted_clusters: { clusters } },
  ]);
}

function forwarding(random, world) {
  const hostChange = random.pick([
    {},
    {},
    { host_rewrite_literal: random.pick(['new.test', 'new.test:81', 'h', '']) },
    { host_rewrite_header: random.pick(['x-host', 'X-Host']) },
    { host_rewrite_path_regex: substitution(random, HOSTS_FROM_PATH) },
    { auto_host_rewrite: random.chance(0.8) },
  ]);
  const more = random.fields({
    append_x_forwarded_host: true,
    cluster_not_found_response_code: ['SERVICE_UNAVAILABLE', 'NOT_FOUND', 'INTERNAL_SERVER_ERROR'],
  });
  const where = destination(random, world);
  // It is refused there, since the servers' name must be known ahead.
  if (where.cluster_header) delete hostChange.auto_host_rewrite;
  return { ...where, ...pathChange(random), ...hostChange, ...more };
}

function redirect(random) {
  const scheme = random.pick([
    {},
    { https_redirect: random.chance(0.8) },
    { scheme_redirect: random.pick(['http', 'https', 'ftp']) },
  ]);
  const path = random.pick([
    pathChange(random),
    { path_redirect: random.pick([...NEW_PATHS, 'n']) },
  ]);
  const more = random.fields({
    host_redirect: ['new.test', 'new.test:81'],
    port_redirect: [80, 443, 8443],
    strip_query: true,
    response_code: [
      'MOVED_PERMANENTLY',
      'FOUND',
      'SEE_OTHER',
      'TEMPORARY_REDIRECT',
      'PERMANENT_REDIRECT',
    ],
  });
  return { ...scheme, ...path, ...more };
}

function directResponse(random) {
  const body = random.pick([
    undefined,
    { inline_string: random.pick(['', 'text', 'é 100% %PROTOCOL%\n']) },
    { inline_bytes: '/wAB' },
  ]);
  const status = random.pick([200, 201, 204, 301, 304, 404, 418, 503, 599]);
  return { status, body };
}

function request(random, world) {
  const cluster = { 'x-cluster': [world.name('app'), world.name('app'), 'none', ''] };
  return {
    http2: random.chance(0.3),
    method: random.pick(['GET', 'GET', 'GET', 'HEAD', 'POST']),
    host: random.pick(HOSTS),
    path: random.pick(PATHS) + random.pick(QUERIES),
    headers: [
      ...headerLines(random, SENT, 0.2, ['x-host', 'x-forwarded-host']),
      ...headerLines(random, cluster, 0.7, ['x-cluster']),
    ],
  };
}

export function make(random, world) {
  const action = random.pick([
    () => ({ route: forwarding(random, world) }),
    () => ({ route: forwarding(random, world) }),
    () => ({ route: forwarding(random, world) }),
    () => ({ redirect: redirect(random) }),
    () => ({ redirect: redirect(random) }),
    () => ({ direct_response: directResponse(random) }),
  ]);
  const app = appCluster(random, world);
  const [server] = app.load_assignment.endpoints[0].lb_endpoints;
  server.endpoint.hostname = random.maybe('server.test');
  const router = httpFilter('router', 'Router', random.fields({ suppress_envoy_headers: BOTH }));
  const match = random.pick(MATCHES);
  const requests = random.list(6, 6, () => request(random, world));
  const { status, body } = action.direct_response ?? {};
  const hasNoRoom = [204, 304].includes(status) && body !== undefined;
  const { host_rewrite_path_regex } = action.route ?? {};
  // The expression leaves a path that it does not match as the host, and no host can be that.
  const makesNoHost = ({ path }) =>
    host_rewrite_path_regex &&
    !RegExp(host_rewrite_path_regex.pattern.regex).test(path.split('?')[0]);
  const losesSlash = action.route?.regex_rewrite?.pattern.regex === 'b*';
  return {
    listener: listenerOf([{ match, ...action }], {
      host: random.fields({ require_tls: ['NONE', 'ALL'] }, 0.15),
      config: { name: 'routes', validate_clusters: false },
      http_filters: [router],
    }),
    clusters: [app, world.cluster('idle')],
    requests,
    stated: [
      statedFor('Own replies', requests, () => hasNoRoom),
      statedFor('Rewrites', requests, (one) => losesSlash || makesNoHost(one)),
    ],
  };
}
