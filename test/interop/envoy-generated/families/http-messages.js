// How messages pass: versions, methods, bodies, trailers, the fields of one hop, and limits on a head.
import {
  appCluster,
  BOTH,
  headerLines,
  keptConnections,
  listenerOf,
  refusalsOf,
  toApp,
} from '../http-draws.js';

const HOP_FIELDS = {
  connection: [
    'close',
    'keep-alive',
    'x-a',
    'X-A, close',
    'x-forwarded-for',
    'x-forwarded-proto',
    'x-forwarded-host',
    'te',
    'x-none',
  ],
  'keep-alive': ['timeout=5'],
  'proxy-connection': ['keep-alive'],
};
const FIELDS = {
  'x-a': ['1', '', 'a  b', 'é'],
  te: ['trailers'],
  cookie: ['a=1', 'b=2; c=3'],
  accept: ['a/b', 'c/d'],
  'proxy-authorization': ['Basic YQ=='],
  'x-forwarded-for': ['10.0.0.1'],
};

/** By the path that asks for it. */
const ANSWERS = {
  '/plain': (response) => response.end('app'),
  '/empty': (response) => response.end(),
  '/none': (response) => response.writeHead(204).end(),
  '/same': (response) => response.writeHead(304, { etag: '"a"' }).end(),
  '/odd': (response) => response.writeHead(599).end('odd'),
  '/chunks': (response) => response.write('a', () => response.end('b')),
  '/trailers': (response) => {
    response.write('a');
    response.addTrailers({ 'x-sum': '1' });
    response.end();
  },
  '/repeats': (response) => {
    const fields = { 'set-cookie': ['a=1', 'b=2'], 'x-a': ['1', '2'], vary: ['a', 'b'] };
    response.writeHead(200, fields).end('app');
  },
};

function request(random) {
  const http2 = random.chance(0.3);
  const method = random.pick([
    'GET',
    'GET',
    'HEAD',
    'POST',
    'POST',
    'PUT',
    'DELETE',
    'OPTIONS',
    'PATCH',
    'PURGE',
  ]);
  const headers = headerLines(random, FIELDS, 0.2, ['x-a', 'cookie', 'accept']);
  if (!http2) headers.push(...headerLines(random, HOP_FIELDS, 0.2));
  const extra = random.maybe(() => random.pick(['many', 'long']), 0.15);
  if (extra === 'many') headers.push(...random.list(30, 30, (at) => [`x-${at}`, '1']));
  if (extra === 'long') headers.push(['x-long', 'a'.repeat(random.pick([1500, 3000]))]);
  const usual = { http2, method, path: random.pick(Object.keys(ANSWERS)), headers };
  if (!http2 && random.chance(0.25))
    return { ...usual, version: '1.0', host: random.pick(['h', null]) };
  if (method === 'HEAD' || method === 'GET') return usual;
  const body = random.pick([undefined, '', 'data']);
  if (body && random.chance(0.2)) headers.push(['expect', '100-continue']);
  return {
    ...usual,
    body,
    trailers: random.maybe(() => random.pick([{}, { 'x-sum': '2' }]), body ? 0.3 : 0),
  };
}

export function make(random, world) {
  const app = appCluster(random, world, ({ url }, response) => ANSWERS[url](response));
  const http1 = {
    accept_http_10: true,
    default_host_for_http_10: 'usual.test',
    enable_trailers: BOTH,
  };
  const fields = random.fields({
    codec_type: ['AUTO', 'AUTO', 'HTTP1', 'HTTP2'],
    proxy_100_continue: true,
    max_request_headers_kb: [1, 2, 96],
    common_http_protocol_options: () =>
      random.fields({ max_headers_count: [25, 60], max_requests_per_connection: [1, 2] }, 0.6),
    http2_protocol_options: () =>
      random.fields({ max_concurrent_streams: [1, 100], initial_stream_window_size: 65_535 }),
  });
  const requests = random.list(8, 8, () => request(random));
  return {
    listener: listenerOf([toApp(world)], {
      ...fields,
      http_protocol_options: random.fields(http1, 0.5),
    }),
    clusters: [app],
    requests,
    stated: [
      keptConnections(requests),
      refusalsOf(requests, ({ http2, headers }) => http2 && JSON.stringify(headers).length > 300),
    ],
  };
}
