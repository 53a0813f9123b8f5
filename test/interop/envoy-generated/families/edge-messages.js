// Messages at the edge of what is valid, and the proxy's own answers to them.
import { statedFor } from '../filter-draws.js';
import { keptConnections, listenerOf, toApp } from '../http-draws.js';

export const weight = 0.4;

const REFERERS = [
  'http://h/a?b',
  'https://h:8',
  'http://[::1]/',
  'http://h/a#b',
  'http://h#',
  'http://ann@h/',
  'http://h/@a',
  'android-app://a.b/',
  'about:blank',
  '/a/b:c?d',
  'a:b/c',
  '//h/a',
  'a b',
  'http://h/a b',
  '/a#b',
  '/a%20b',
  '/a[0]',
  'http://h/a[0]',
  'http://h_i/',
  '',
];
const SHOWN = '%RESPONSE_CODE% %REQ(:path)%';
const PATHS = ['/a', '/204', '/304', '/lost', '/a%2Fb', '/unrouted', '/own'];

function replies(random) {
  const json_format = { text: '%LOCAL_REPLY_BODY%', sent: '%REQ(x-a)%', shown: SHOWN };
  const text_format_source = { inline_string: `%LOCAL_REPLY_BODY% ${SHOWN}` };
  return { body_format: random.pick([{ json_format }, { text_format_source }]) };
}

function request(random) {
  const path = random.pick(PATHS);
  const headers = random.fields(
    { referer: REFERERS, 'x-a': ['a "b" \\ </', 'a\tb', 'caf\xc3\xa9'] },
    0.6,
  );
  return random.pick([
    { path, headers },
    { path, headers },
    { path: '/a', headers: { referer: random.pick(REFERERS) } },
    { path: '/a', headers: { referer: random.pick(REFERERS) } },
    { path, headers, http2: true },
    { path, method: 'HEAD', http2: true, headers: { 'content-type': 'application/grpc' } },
    { path, version: '1.0', headers: { connection: 'keep-alive' } },
    { path: 'http://h?q' },
    { path, host: '' },
  ]);
}

export function make(random, world) {
  const answering = (status) => ({
    match: { path: `/${status}` },
    direct_response: { status, ...random.fields({ body: { inline_string: 'own' } }, 0.5) },
  });
  const routes = [
    answering(204),
    answering(304),
    { ...answering(200), match: { path: '/own' } },
    { match: { path: '/lost' }, route: { cluster_header: 'x-none' } },
    toApp(world, {}, { match: { safe_regex: { regex: '/(a.*)?' } } }),
  ];
  const requests = random.list(8, 8, () => request(random));
  return {
    listener: listenerOf(routes, {
      http_protocol_options: { accept_http_10: true },
      ...random.fields(
        {
          local_reply_config: () => replies(random),
          path_with_escaped_slashes_action: 'REJECT_REQUEST',
        },
        0.5,
      ),
    }),
    clusters: [world.cluster('app')],
    requests,
    stated: [
      statedFor('Own replies', requests, ({ path }) => /^\/[23]04$/.test(path)),
      statedFor('Unusual requests', requests, ({ path }) => path === 'http://h?q'),
      keptConnections(requests),
    ],
  };
}
