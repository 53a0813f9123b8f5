// The headers that a cluster's share, a route, a virtual host and their configuration add and remove.
import { appCluster, BOTH, headerLines, listenerOf } from '../http-draws.js';

const NAMES = {
  request: [
    'x-a',
    'x-a',
    'X-A',
    'x-b',
    'user-agent',
    'cookie',
    'accept',
    'x-forwarded-proto',
    'x-request-id',
    'authorization',
    'referer',
    'cache-control',
    'via',
  ],
  response: [
    'x-a',
    'x-a',
    'X-A',
    'x-b',
    'set-cookie',
    'server',
    'content-type',
    'location',
    'cache-control',
    'vary',
    'date',
    'etag',
  ],
};
const ACTIONS = [
  'APPEND_IF_EXISTS_OR_ADD',
  'ADD_IF_ABSENT',
  'OVERWRITE_IF_EXISTS_OR_ADD',
  'OVERWRITE_IF_EXISTS',
];
const TEXTS = ['', 'one', 'two', 'a, b', 'é', '100%%'];
const FORMATS = [
  '%REQ(x-a)%',
  '%REQ(x-none)%',
  '[%REQ(x-none)%]',
  '%REQ(x-none?x-b):2%',
  '%REQ(:path)%',
  '%REQ(:authority)% %REQ(:method)% %REQ(:scheme)%',
  '%RESP(x-a)%',
  '%RESPONSE_FLAGS%',
  '%RESPONSE_CODE_DETAILS%',
  '%PROTOCOL%',
  '%ROUTE_NAME%',
  '%UPSTREAM_CLUSTER%',
  '%UPSTREAM_HOST%',
  '%UPSTREAM_REMOTE_ADDRESS%',
  '%DOWNSTREAM_LOCAL_ADDRESS%',
  '%DOWNSTREAM_LOCAL_PORT%',
  '%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%',
  '%DOWNSTREAM_PEER_SUBJECT%',
  '%REQUESTED_SERVER_NAME%',
  '%HOSTNAME%',
  '%START_TIME(%Y)%',
  '%PATH(NQ)%',
  '%QUERY_PARAM(q)%',
];
const SENT = {
  'x-a': ['sent', ''],
  'x-b': ['other'],
  cookie: ['a=1'],
  accept: ['*/*'],
  'user-agent': ['ua'],
};
const ANSWERED = {
  'x-a': ['answered', ''],
  'set-cookie': ['a=1'],
  vary: ['x'],
  'content-type': ['a/b'],
  server: ['app'],
};

function addition(random, side) {
  const value = random.pick(random.chance(0.6) ? TEXTS : FORMATS);
  const way = random.pick([
    {},
    { append: random.chance() },
    { append_action: random.pick(ACTIONS) },
  ]);
  return {
    header: { key: random.pick(NAMES[side]), value },
    ...way,
    ...random.fields({ keep_empty_value: true }),
  };
}

function changes(random) {
  const table = {};
  for (const side of ['request', 'response']) {
    table[`${side}_headers_to_add`] = () => random.list(1, 3, () => addition(random, side));
    table[`${side}_headers_to_remove`] = () => [random.pick(NAMES[side])];
  }
  return random.fields(table, 0.25);
}

export function make(random, world) {
  const answered = headerLines(random, ANSWERED, 0.4, ['x-a', 'set-cookie']);
  const app = appCluster(random, world, (_, response) => {
    for (const [name, value] of answered) response.appendHeader(name, value);
    response.end('app');
  });
  const share = { name: app.name, weight: 1, ...changes(random) };
  const rewrites = random.fields({ prefix_rewrite: '/new/', host_rewrite_literal: 'new.test' });
  const action = random.pick([
    { route: { cluster: app.name, ...rewrites } },
    { route: { weighted_clusters: { clusters: [share] }, ...rewrites } },
    { route: { weighted_clusters: { clusters: [share] }, ...rewrites } },
    { route: { cluster: world.name('missing') } },
    { redirect: { path_redirect: '/new' } },
    { direct_response: { status: 200, body: random.maybe({ inline_string: 'own' }) } },
  ]);
  const route = {
    name: random.maybe('named'),
    match: { prefix: '/a' },
    ...action,
    ...changes(random),
  };
  const order = random.fields({ most_specific_header_mutations_wins: BOTH }, 0.6);
  return {
    listener: listenerOf([route], {
      host: changes(random),
      config: { validate_clusters: false, ...order, ...changes(random) },
    }),
    clusters: [app],
    requests: random.list(3, 3, () => ({
      http2: random.chance(0.3),
      path: random.pick(['/a', '/a', '/ab?q=1', '/ab?q=1', '/unrouted']),
      headers: headerLines(random, SENT, 0.4, ['x-a']),
    })),
  };
}
