// What a health check sends, and what each answer does to its server. The server answers by a script, and holds
// back each answer until the case has seen where a request goes.
import { EventEmitter, on } from 'node:events';
import net from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { manager, tlsSocket } from '#support/envoy.js';
import { asOptions, Authority } from '#support/pki.js';
import { fieldsOf } from '../client.js';
import { SLOTS } from '../world.js';

export const weight = 0.5;
export const polls = true;
/** All at once, since Envoy serves none until each has answered a check. */
export const concurrency = SLOTS;

/** Envoy tells its worker of a change of health a moment after it has started the timer of the next check. */
const SETTLING = 40;
const PATIENCE = 8000;
const OFTEN = '0.02s';
const issued = await (await Authority.create('checks')).issue({ names: ['h.test'] });
const TLS = { ...asOptions(issued), ALPNProtocols: ['x-check', 'http/1.1'] };
/** Only checks go through it. */
const SECURE_MATCH = {
  name: 'checks',
  match: { checks: true },
  transport_socket: tlsSocket('Upstream', {}),
};

const hex = (text) => ({ text: Buffer.from(text).toString('hex') });
const binary = (text) => ({ binary: Buffer.from(text, 'latin1').toString('base64') });
const payload = (random, text) => random.pick([hex, binary].map((form) => () => form(text)));
const pieces = (random) => ['o', 'k'].map((text) => payload(random, text));

function additions(random) {
  return random.list(1, 3, () => ({
    header: { key: random.pick(['x-a', 'User-Agent']), value: random.pick(['1', '2', '']) },
    ...random.fields({
      append_action: ['ADD_IF_ABSENT', 'OVERWRITE_IF_EXISTS_OR_ADD', 'OVERWRITE_IF_EXISTS'],
      keep_empty_value: true,
    }),
  }));
}

function httpProbe(random) {
  const hasBody = random.chance(0.2);
  return {
    path: random.pick(['/health', '/health?full=1']),
    method: hasBody ? 'POST' : random.maybe(() => random.pick(['HEAD', 'POST', 'OPTIONS']), 0.3),
    send: hasBody ? payload(random, 'ping') : undefined,
    ...random.fields({
      host: ['h.test', 'h.test:81'],
      codec_client_type: ['HTTP1', 'HTTP2'],
      expected_statuses: [
        [{ start: 200, end: 300 }],
        [
          { start: 200, end: 201 },
          { start: 404, end: 405 },
        ],
      ],
      retriable_statuses: [[{ start: 500, end: 600 }], [{ start: 200, end: 503 }]],
      receive: () => pieces(random),
      response_buffer_size: [0, 3],
      request_headers_to_add: () => additions(random),
      request_headers_to_remove: [['user-agent'], ['x-a']],
    }),
    service_name_matcher: random.maybe({ prefix: 'app' }, 0.15),
  };
}

function httpAnswer(random) {
  const status = random.pick([200, 200, 200, 200, 200, 204, 404, 500, 503]);
  const body = random.pick(['ok', 'ok', 'ok', 'ok', 'o..k', 'ko', '']);
  const service = random.pick(['app-1', 'app-1', 'app-1', 'other']);
  const headers = { 'x-envoy-upstream-healthchecked-cluster': service };
  if (random.chance(0.15)) headers['x-envoy-degraded'] = '';
  if (random.chance(0.2)) return (response) => response.destroy();
  return (response) => response.writeHead(status, headers).end(body);
}

function grpcAnswer(random) {
  const state = random.pick([1, 1, 1, 1, 0, 2, 3]);
  const code = random.pick(['0', '0', '0', '0', '12']);
  if (random.chance(0.2)) return (response) => response.stream.session.destroy();
  return (response) => {
    response.writeHead(200, { 'content-type': 'application/grpc' });
    response.addTrailers({ 'grpc-status': code });
    response.end(Buffer.of(0, 0, 0, 0, 2, 8, state));
  };
}

function tcpAnswer(random) {
  const text = random.pick(['ok', 'ok', '.o.k.', 'ko', '']);
  return (socket) => socket.end(text);
}

/** Each gives the probe's fields, and serves the label "check". `arrive(seen, reply)` is told of each check. */
const KINDS = {
  http(random, world, arrive) {
    const probe = httpProbe(random);
    serveHttp(world, arrive, probe.codec_client_type === 'HTTP2');
    return { probe: { http_health_check: probe }, answer: httpAnswer };
  },
  https(random, world, arrive) {
    serveHttp(world, arrive, false, TLS);
    const probe = {
      http_health_check: { path: '/health' },
      transport_socket_match_criteria: SECURE_MATCH.match,
      tls_options: { alpn_protocols: [random.pick(TLS.ALPNProtocols)] },
    };
    return { probe, answer: httpAnswer };
  },
  grpc(random, world, arrive) {
    serveHttp(world, arrive, true);
    const grpc_health_check = random.fields({
      service_name: 'orders',
      authority: 'h.test',
      initial_metadata: () => additions(random),
    });
    return { probe: { grpc_health_check }, answer: grpcAnswer };
  },
  tcp(random, world, arrive) {
    const onSocket = (socket) =>
      socket.on('error', () => {}).once('data', (bytes) => arrive(bytes.toString('hex'), socket));
    world.serve('check', net.createServer(onSocket));
    // Envoy sends nothing for a payload that is given as `binary`, against its manual.
    const tcp_health_check = { send: hex('ping'), receive: pieces(random) };
    return { probe: { tcp_health_check, reuse_connection: false }, answer: tcpAnswer };
  },
};

function serveHttp(world, arrive, http2, tls) {
  const onCheck = (request, response, { method, path, body }) =>
    arrive(
      {
        method,
        path,
        body,
        headers: fieldsOf(request.rawHeaders),
        alpn: request.socket.alpnProtocol,
      },
      response,
    );
  world.origin('check', onCheck, { http2, tls, ignore: () => true });
}

function ownConfig(random, world) {
  const where = random.pick([
    { port_value: world.port('check') },
    { address: world.address('check') },
    { address: world.address('elsewhere'), port_value: world.port('check') },
  ]);
  return { ...where, hostname: random.maybe('own.test', 0.2) };
}

function answerTraffic(request, response) {
  if (request.url === '/leave') response.setHeader('x-envoy-immediate-health-check-fail', 'true');
  response.end();
}

function mask({ driven }) {
  const headers = driven?.seen.headers ?? {};
  delete headers.connection;
  if (headers['content-type'] === 'application/grpc') delete headers['content-length'];
}

export function make(random, world) {
  const checks = new EventEmitter();
  const arrivals = on(checks, 'check');
  const nextCheck = async () => {
    const late = pause(PATIENCE, null, { ref: false });
    const arrival = await Promise.race([arrivals.next(), late]);
    if (arrival === null) throw new Error('no check has come');
    return arrival.value;
  };
  const kind = random.pick(['http', 'http', 'http', 'https', 'grpc', 'tcp']);
  const { probe, answer } = KINDS[kind](random, world, (...check) =>
    checks.emit('check', ...check),
  );
  const check = {
    timeout: '60s',
    interval: OFTEN,
    no_traffic_interval: OFTEN,
    healthy_threshold: random.int(1, 3),
    unhealthy_threshold: random.int(1, 3),
    ...random.fields({
      alt_port: world.port('elsewhere'),
      initial_jitter: OFTEN,
      unhealthy_interval: OFTEN,
      healthy_edge_interval: OFTEN,
      unhealthy_edge_interval: OFTEN,
    }),
    ...probe,
  };
  const http2 = kind === 'grpc' || random.chance(0.2);
  for (const label of ['checked', 'spare']) world.origin(label, answerTraffic, { http2 });
  const fields = {
    health_checks: [check],
    transport_socket_matches: kind === 'https' ? [SECURE_MATCH] : undefined,
    http2_protocol_options: http2 ? {} : undefined,
    common_lb_config: { update_merge_window: '0s' },
  };
  const app = world.cluster('app', fields, ['checked', 'spare']);
  const [checked, spare] = app.load_assignment.endpoints[0].lb_endpoints;
  checked.endpoint.health_check_config = ownConfig(random, world);
  spare.endpoint.health_check_config = { disable_active_health_check: true };
  app.load_assignment.endpoints = [checked, spare].map((one, priority) => ({
    priority,
    lb_endpoints: [one],
  }));
  const steps = random.list(6, 9, () => ({
    reply: answer(random),
    path: random.chance(0.1) ? '/leave' : '/',
  }));
  const routes = [{ match: { prefix: '/' }, route: { cluster: app.name } }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  return {
    listener: { filter_chains: [{ filters: [manager({ route_config })] }] },
    clusters: [app],
    // Neither is ready before the first checks have been answered.
    ready: false,
    stated: [{ row: 'Health checks', mask }],
    async drive(proxy) {
      let [seen, target] = await nextCheck();
      const servers = [];
      for (const { reply, path } of steps) {
        reply(target);
        [, target] = await nextCheck();
        await pause(SETTLING);
        servers.push(await serverOf(proxy, path));
      }
      return { seen, servers: servers.join() };
    },
  };
}

/** Envoy's listeners open only once every cluster has had its first checks. */
async function serverOf(proxy, path) {
  for (let tries = 0; tries < PATIENCE / SETTLING; tries++, await pause(SETTLING)) {
    const { status, attempts } = await proxy.send({ path, patience: PATIENCE });
    if (status !== 0) return attempts[0]?.server ?? status;
  }
  throw new Error('the listener has not opened');
}
