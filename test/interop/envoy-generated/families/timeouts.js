// Which limit ends a stream that stalls, and what a server is told of the limits on one that does not.
import { listenerOf, toApp } from '../http-draws.js';
import {
  CALL,
  FROM_INSIDE,
  loggedFor,
  protocolOptions,
  roundTimesLeft,
  routerFields,
} from '../router-draws.js';

export const weight = 0.5;
export const concurrency = 32;

/** In milliseconds. Timers keep their order however late they fire. */
const SHORT = [300, 800];
/** A stream that no limit has ended by then is ended by its server. */
const LAST_RESORT = 1600;
const LONG = [0, 20_000, 40_000, 60_000];

const LIMITS =
  `stream_idle request headers manager_stream route route_idle route_stream grpc_max grpc_header_max
  per_try per_try_idle cluster_stream call order order_per_try order_stream expected`.split(/\s+/);

/** Gives each limit's milliseconds, or undefined. */
function drawLimits(random, stalls) {
  const long = random.some(LIMITS, 0.25).map((name) => [name, random.pick(LONG)]);
  const chosen = random.shuffle(LIMITS).slice(0, stalls ? SHORT.length : 0);
  return Object.fromEntries([...long, ...chosen.map((name, at) => [name, SHORT[at]])]);
}

const seconds = (limit) => (limit === undefined ? undefined : `${limit / 1000}s`);

function actionOf(random, limits) {
  const hasLongest = limits.route_stream !== undefined || limits.grpc_header_max !== undefined;
  const isLong = (limit) => limit === undefined || LONG.includes(limit);
  const offset = () => random.maybe('10s', 0.3);
  const longest = {
    max_stream_duration: seconds(limits.route_stream),
    grpc_timeout_header_max: seconds(limits.grpc_header_max),
    grpc_timeout_header_offset: [limits.call, limits.grpc_header_max].every(isLong)
      ? offset()
      : undefined,
  };
  return {
    timeout: seconds(limits.route),
    idle_timeout: seconds(limits.route_idle),
    max_grpc_timeout: seconds(limits.grpc_max),
    grpc_timeout_offset: offset(),
    max_stream_duration: hasLongest || random.chance(0.1) ? longest : undefined,
    retry_policy: {
      per_try_timeout: seconds(limits.per_try),
      per_try_idle_timeout: seconds(limits.per_try_idle),
    },
  };
}

function headersOf(random, limits, isCall) {
  const headers = {
    ...(isCall && CALL),
    ...(random.chance(0.8) && FROM_INSIDE),
    // A deadline of zero races with the request.
    'grpc-timeout': limits.call ? `${limits.call}m` : undefined,
    'x-envoy-upstream-rq-timeout-ms': limits.order ?? random.maybe('soon', 0.1),
    'x-envoy-upstream-rq-per-try-timeout-ms': limits.order_per_try,
    'x-envoy-upstream-stream-duration-ms': limits.order_stream,
    'x-envoy-expected-rq-timeout-ms': limits.expected,
    'x-envoy-upstream-rq-timeout-alt-response': random.maybe('', 0.15),
  };
  return Object.entries(headers).filter(([, value]) => value !== undefined);
}

function requestOf(random, stall, headers, isCall) {
  const lines = headers.map(([name, value]) => `${name}: ${value}\r\n`).join('');
  const head = `POST /a HTTP/1.1\r\nhost: h\r\n${lines}content-length: 2\r\n`;
  if (stall === 'request') return { raw: `${head}\r\na`, patience: LAST_RESORT };
  return { method: 'POST', path: '/a', headers, body: 'a', http2: isCall || random.chance(0.3) };
}

export function make(random, world) {
  const stall = random.pick([undefined, undefined, 'head', 'head', 'body', 'request']);
  const limits = drawLimits(random, stall !== undefined);
  const isCall = stall !== 'request' && random.chance(0.4);
  const http2 = isCall || random.chance(0.3);
  const answer = (_, response, attempt) => {
    roundTimesLeft(attempt);
    if (stall === 'body') response.write('a');
    if (stall === undefined) return response.end();
    const timer = setTimeout(() => response.end(), LAST_RESORT);
    response.on('close', () => clearTimeout(timer));
  };
  world.origin('app', answer, { http2 });
  const lasting = { idle_timeout: ['0s', '60s'], max_connection_duration: '60s' };
  const ofCluster = { max_stream_duration: seconds(limits.cluster_stream) };
  const router = random.fields({
    respect_expected_rq_timeout: [true, true, false],
    suppress_envoy_headers: true,
  });
  const request = requestOf(random, stall, headersOf(random, limits, isCall), isCall);
  return {
    listener: listenerOf([toApp(world, actionOf(random, limits))], {
      ...routerFields(world, router),
      stream_idle_timeout: seconds(limits.stream_idle),
      request_timeout: seconds(limits.request),
      request_headers_timeout: seconds(limits.headers),
      common_http_protocol_options: {
        ...random.fields(lasting),
        max_stream_duration: seconds(limits.manager_stream),
      },
    }),
    clusters: [
      world.cluster('app', protocolOptions(http2, { ...random.fields(lasting), ...ofCluster })),
    ],
    async drive(proxy) {
      const { attempts, ...response } = await proxy.send(request);
      if (response.late) return response;
      // A short limit may pass before the server has seen anything.
      const seen = stall === undefined ? attempts : undefined;
      return { response, seen, logged: await loggedFor(world, proxy, '/a') };
    },
  };
}
