// CORS policies in both their forms, and preflights.
import { httpFilter } from '#support/envoy.js';
import { filtered, PATHS, perRouteOf, textMatcher } from '../filter-draws.js';
import { allOrNone, BOTH, headerLines } from '../http-draws.js';

const ORIGINS = ['https://a.test', 'https://A.test', 'http://b.test', '*', 'null'];
const SENT = {
  'access-control-request-headers': ['x-a, x-b', ''],
  'access-control-request-private-network': ['true', 'false'],
};
const ANSWERED = {
  'access-control-allow-origin': ['theirs'],
  'access-control-allow-credentials': ['false'],
  'access-control-expose-headers': ['x-theirs'],
};

function policy(random) {
  const matchers = () =>
    random.list(1, 2, () => textMatcher(random, ORIGINS, ['.*', 'https://.*', '\\*', '.']));
  return {
    allow_origin_string_match: random.maybe(matchers, 0.85),
    ...random.fields(
      {
        allow_methods: ['GET', 'GET, PUT', 'GET,PUT,', '*', '*, GET', ''],
        allow_headers: ['x-a', 'X-A, x-b', '*', 'x-a,*', 'x-a x-b'],
        expose_headers: ['x-a', 'x-a, x-b', '*'],
        max_age: ['0', '600', '1728000', '-1', '1.5', '10m'],
        allow_credentials: BOTH,
        allow_private_network_access: BOTH,
        forward_not_matching_preflights: BOTH,
      },
      0.45,
    ),
    ...random.fields(
      { filter_enabled: () => allOrNone(random), shadow_enabled: () => allOrNone(random) },
      0.15,
    ),
  };
}

function request(random) {
  const asks = {
    origin: [...ORIGINS, ORIGINS[0], ''],
    'access-control-request-method': ['PUT', 'PUT', 'PUT', ''],
  };
  return {
    method: random.pick(['GET', 'OPTIONS', 'OPTIONS']),
    path: random.pick(PATHS),
    headers: [...headerLines(random, asks, 0.85), ...headerLines(random, SENT, 0.5)],
  };
}

export function make(random, world) {
  const answered = headerLines(random, ANSWERED, 0.2);
  world.origin('app', (_, response) => response.writeHead(200, answered.flat()).end('app'));
  const older = (odds) => random.fields({ cors: () => policy(random) }, odds);
  const current = () => perRouteOf('cors', 'CorsPolicy', policy(random));
  const odds = random.pick([0, 0, 0.6]);
  const name = random.pick(['envoy.filters.http.cors', 'cors']);
  const listener = filtered(
    random,
    world,
    { ...httpFilter('cors', 'Cors'), name },
    {
      perRoute: current,
      route: () => ({ action: older(odds) }),
      host: older(odds),
    },
  );
  const [host] = listener.filter_chains[0].filters[0].typed_config.route_config.virtual_hosts;
  if (odds === 0) host.typed_per_filter_config ??= { [name]: current() };
  return {
    listener,
    clusters: [world.cluster('app')],
    requests: random.list(8, 8, () => request(random)),
  };
}
