// Which attempts a policy and a request's own fields lead to, when a server fails by a script.
import { typed } from '#support/envoy.js';
import { BOTH, listenerOf, toApp } from '../http-draws.js';
import { CALL, FROM_INSIDE, loggedFor, roundTimesLeft, routerFields } from '../router-draws.js';

const WORDS =
  `5xx gateway-error reset reset-before-request connect-failure retriable-4xx refused-stream
  retriable-status-codes retriable-headers envoy-ratelimited unheard-of`.split(/\s+/);
const CODES = ['cancelled', 'deadline-exceeded', 'internal', 'resource-exhausted', 'unavailable'];
const STRICT = ['max-retries', 'retry-on', 'retry-grpc-on', 'upstream-rq-per-try-timeout-ms'];
const STATUSES = [200, 302, 404, 409, 429, 500, 502, 503, 503, 504];
const LIMITS = [0, 100, 3000];

function drawAnswer(random) {
  const fields = {
    again: '1',
    'x-envoy-ratelimited': 'true',
    'x-envoy-overloaded': 'true',
    'grpc-status': ['1', '4', '8', '13', '14', '5'],
    // None is a wait that a policy allows.
    'retry-after': ['0', '900', 'soon'],
  };
  const answer = { status: random.pick(STATUSES), fields: random.fields(fields, 0.15) };
  return random.pick([answer, answer, answer, answer, 'close', 'junk']);
}

/** Each connection serves one request, since one that is reused and closes is a case of its own. */
function play(answer, request, response) {
  if (answer === 'close') request.socket.destroy();
  else if (answer === 'junk') request.socket.end('junk\r\n\r\n');
  else response.writeHead(answer.status, { ...answer.fields, connection: 'close' }).end('a');
}

function drawPolicy(random) {
  const extension = (kind, type, fields) => ({
    name: 'any',
    typed_config: typed(`retry.${kind}.v3.${type}`, fields),
  });
  const header = (name) => [{ name, present_match: true }];
  const reset_headers = [
    { name: 'Retry-After', format: random.pick(['SECONDS', 'UNIX_TIMESTAMP']) },
  ];
  const usual = {
    num_retries: [0, 1, 2, 3, 5],
    retriable_status_codes: () => random.some(STATUSES, 0.3),
    retriable_headers: () => header('again'),
  };
  const rare = {
    retriable_request_headers: () => header('safe'),
    rate_limited_retry_back_off: () => ({ reset_headers, max_interval: random.maybe('5s') }),
    retry_host_predicate: () =>
      random.some([
        extension('host.previous_hosts', 'PreviousHostsPredicate'),
        extension('host.omit_canary_hosts', 'OmitCanaryHostsPredicate'),
        extension('host.omit_host_metadata', 'OmitHostMetadataConfig', {
          metadata_match: { filter_metadata: { 'envoy.lb': { old: true } } },
        }),
      ]),
    host_selection_retry_max_attempts: 3,
    retry_priority: () =>
      extension('priority.previous_priorities', 'PreviousPrioritiesConfig', {
        update_frequency: 2,
      }),
  };
  return {
    retry_on: random.some([...WORDS, ...CODES], 0.25).join(random.pick([',', ', '])),
    retry_back_off: {
      base_interval: random.pick(['0.0001s', '0.002s']),
      max_interval: random.maybe('0.01s'),
    },
    ...random.fields(usual, 0.6),
    ...random.fields(rare, 0.2),
  };
}

function drawRequest(random, path) {
  const orders = {
    'x-envoy-retry-on': () => random.some([...WORDS, 'unavailable'], 0.3).join(),
    'x-envoy-retry-grpc-on': () => random.some([...CODES, '5xx']).join(),
    'x-envoy-max-retries': ['0', '2', '+3', '-1', 'many'],
    'x-envoy-retriable-status-codes': ['404', '200, 302', 'x,429'],
    'x-envoy-retriable-header-names': ['Again', 'other, retry-after'],
    'x-envoy-upstream-rq-per-try-timeout-ms': ['10000', '1s'],
    'x-envoy-upstream-alt-stat-name': 'other',
    'x-envoy-hedge-on-per-try-timeout': 'false',
    'x-envoy-attempt-count': '7',
  };
  const size = random.pick([undefined, undefined, 100, 101, 2500]);
  const headers = {
    ...(random.chance(0.7) && FROM_INSIDE),
    ...(size && random.chance(0.3) && CALL),
    ...random.fields({ safe: '1' }, 0.5),
    ...random.fields(orders, random.pick([0, 0.4])),
  };
  const method = size === undefined ? 'GET' : 'POST';
  return { method, path, headers, body: size && 'b'.repeat(size), http2: random.chance(0.3) };
}

function drawBufferLimit(random) {
  const key = random.pick(['per_request_buffer_limit_bytes', 'request_body_buffer_limit']);
  return random.fields({ [key]: LIMITS }, 0.15);
}

export function make(random, world) {
  const paths = ['/a', '/b', '/c'];
  const scripts = new Map(paths.map((path) => [path, random.list(1, 4, () => drawAnswer(random))]));
  world.origin('app', (request, response, attempt) => {
    const script = scripts.get(request.url);
    roundTimesLeft(attempt);
    play(script.length > 1 ? script.shift() : script[0], request, response);
  });
  const cluster = world.cluster('app');
  // A connect that fails is retried whatever the size of the body, which no server has seen.
  const isDead = random.chance(0.1);
  const bufferLimit = () => (isDead ? {} : drawBufferLimit(random));
  if (isDead)
    cluster.load_assignment.endpoints[0].lb_endpoints[0].endpoint.address = world.address('nobody');
  const host = {
    retry_policy: random.maybe(() => drawPolicy(random), 0.3),
    ...bufferLimit(),
    ...random.fields({
      include_request_attempt_count: BOTH,
      include_attempt_count_in_response: BOTH,
      include_is_timeout_retry_header: BOTH,
    }),
  };
  const added = [{ header: { key: 'x-envoy-retry-on', value: 'gateway-error' } }];
  const route = toApp(
    world,
    { timeout: '20s', retry_policy: random.maybe(() => drawPolicy(random), 0.7) },
    { ...bufferLimit(), request_headers_to_add: random.maybe(added, 0.1) },
  );
  const router = random.fields({
    strict_check_headers: () => random.some(STRICT).map((name) => `x-envoy-${name}`),
    suppress_envoy_headers: BOTH,
    suppress_grpc_request_failure_code_stats: true,
  });
  const requests = paths.map((path) => drawRequest(random, path));
  return {
    listener: {
      ...listenerOf([route], { host, ...routerFields(world, router) }),
      per_connection_buffer_limit_bytes: random.maybe(2000, isDead ? 0 : 0.2),
    },
    clusters: [cluster],
    requests,
    drive: (proxy) => Promise.all(paths.map((path) => loggedFor(world, proxy, path))),
  };
}
