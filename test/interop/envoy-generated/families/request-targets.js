// What the connection manager makes of a request's path and host.
import { appCluster, BOTH, listenerOf, refusalsOf, toApp } from '../http-draws.js';

const SEGMENTS = [
  'a',
  'a',
  'b',
  '',
  '.',
  '..',
  '%2e',
  '%2E%2e',
  '%2f',
  'a%2Fb',
  '%5c',
  'a\\b',
  '%41',
  '%7e',
  '%20',
  '%',
  '%zz',
  '%25',
  '%00',
  'a;x',
  '..;x',
  '...',
  '{a}',
  'a|b',
  '"',
  '%c3%a9',
  '%C3',
  '*',
  '[a]',
  '+',
  '@',
  ':',
];
const ENDINGS = ['', '', '', '?', '?q=/../a//b', '?q=%2f', '?a?b'];
const SLASHES = [
  'IMPLEMENTATION_SPECIFIC_DEFAULT',
  'KEEP_UNCHANGED',
  'REJECT_REQUEST',
  'UNESCAPE_AND_REDIRECT',
  'UNESCAPE_AND_FORWARD',
];

function request(random, port) {
  const hosts = [
    'h',
    'h',
    'H',
    'h.',
    'h:80',
    `h:${port}`,
    `h.:${port}`,
    'h..',
    '[::1]',
    `[::1]:${port}`,
    'h:',
    'h:x',
    'other',
  ];
  const path = `/${random.list(0, 4, () => random.pick(SEGMENTS)).join('/')}${random.pick(ENDINGS)}${random.chance(0.01) ? '#f' : ''}`;
  const host = random.pick(hosts);
  if (random.chance(0.3)) return { http2: true, host, path };
  if (random.chance(0.75)) return { host, path };
  const origin = `${random.pick(['http', 'http', 'https', 'HTTP'])}://${random.pick(hosts.slice(0, 6))}`;
  return random.pick([
    { host, path: origin + path },
    { host, path: origin + path },
    { host, path: origin + random.pick(['', '/?q']) },
    { host: null, path: origin + path },
    { host, method: 'OPTIONS', path: '*' },
    { host: null, path },
  ]);
}

function isMalformed({ path, host }) {
  return path.includes('#') || host === null;
}

function mergeLocations({ responses = [] }) {
  const mergeRoot = (path) => path?.replace(/^\/\/(?=\?|$)/, '/');
  for (const attempt of responses.flatMap(({ attempts }) => attempts)) {
    attempt.path = mergeRoot(attempt.path);
    // A server of HTTP/2 has it among the headers too.
    attempt.headers[':path'] &&= mergeRoot(attempt.headers[':path']);
  }
  for (const { headers = {} } of responses)
    headers.location &&= headers.location.replace(/^[^?]*/, (path) => path.replace(/\/+/g, '/'));
}

export function make(random, world) {
  const port = world.port('in');
  const named = (name) => ({
    response_headers_to_add: [{ header: { key: 'x-route', value: name } }],
  });
  const routes = [toApp(world, {}, { match: { prefix: '/a/' }, ...named('a') }), toApp(world)];
  const virtual_hosts = [
    { name: 'h', domains: ['h', '[::1]'], routes, ...named('h') },
    { name: 'rest', domains: ['*'], routes },
  ];
  const fields = random.fields(
    {
      normalize_path: [true, true, false],
      merge_slashes: true,
      path_with_escaped_slashes_action: SLASHES,
      strip_trailing_host_dot: true,
      [random.pick(['strip_any_host_port', 'strip_matching_host_port'])]: true,
      http_protocol_options: () => random.fields({ allow_absolute_url: BOTH }, 0.6),
    },
    0.45,
  );
  const config = { virtual_hosts, ...random.fields({ ignore_port_in_host_matching: true }) };
  const requests = random.list(10, 10, () => request(random, port));
  return {
    listener: listenerOf([], { config, ...fields }),
    clusters: [appCluster(random, world)],
    requests,
    stated: [
      refusalsOf(requests, isMalformed),
      ...(fields.merge_slashes ? [{ row: 'Stricter guards', mask: mergeLocations }] : []),
    ],
  };
}
