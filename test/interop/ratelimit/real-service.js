// Envoy and Pillion as two clients of Envoy's own rate limit service, on Redis. Building that takes too long for CI.
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { cluster, httpFilter } from '#support/envoy.js';
import { ask, http, serve } from '#support/envoy-cases/rig.js';
import { scratchFile } from '#support/files.js';
import { freePort, send } from '#support/origin.js';
import { envoyWith } from '#support/peer-configs.js';
import { startPillion, startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

const PROGRAM =
  'github.com/envoyproxy/ratelimit/src/service_cmd@v1.4.1-0.20260122083618-3fb702589d36';
const GOBIN = resolve('.cache/go/ratelimit');
/** So that no window ends during the test. */
const yearly = (requests_per_unit) => ({ unit: 'year', requests_per_unit });
const LIMITS = {
  domain: 'shop',
  descriptors: [
    { key: 'user', rate_limit: yearly(2) },
    { key: 'user', value: 'banned', rate_limit: yearly(0) },
    { key: 'user', value: 'staff', rate_limit: { unlimited: true } },
    { key: 'trial', rate_limit: yearly(1), shadow_mode: true },
    { key: 'generic_key', value: 'api', descriptors: [{ key: 'team', rate_limit: yearly(1) }] },
  ],
};

async function startService(t) {
  await promisify(execFile)('go', ['install', PROGRAM], { env: { ...process.env, GOBIN } });
  const folder = dirname(scratchFile(t, '', 'empty'));
  const socket = join(folder, 'redis');
  mkdirSync(join(folder, 'limits/config'), { recursive: true });
  writeFileSync(join(folder, 'limits/config/shop.yaml'), JSON.stringify(LIMITS));
  const redis = startProgram(t, [
    'redis-server',
    '--port',
    '0',
    '--unixsocket',
    socket,
    '--save',
    '',
  ]);
  await redis.printed(/ready to accept/i);
  const [port, PORT, DEBUG_PORT] = [await freePort(), await freePort(), await freePort()];
  const service = startProgram(t, [join(GOBIN, 'service_cmd')], {
    HOST: '127.0.0.1',
    GRPC_HOST: '127.0.0.1',
    DEBUG_HOST: '127.0.0.1',
    GRPC_PORT: port,
    PORT,
    DEBUG_PORT,
    USE_STATSD: 'false',
    REDIS_URL: socket,
    RUNTIME_ROOT: folder,
    RUNTIME_SUBDIRECTORY: 'limits',
    RUNTIME_WATCH_ROOT: 'false',
    LIMIT_RESPONSE_HEADERS_ENABLED: 'true',
  });
  const isUp = () => send(PORT, { path: '/healthcheck' }).catch(() => null);
  await until(isUp);
  return { port, service };
}

function limited() {
  const from = (name) => ({ request_headers: { header_name: `x-${name}`, descriptor_key: name } });
  const api = { generic_key: { descriptor_value: 'api' } };
  const lists = [[from('user')], [from('trial')], [api, from('team')], [from('unknown')]];
  const filter = httpFilter('ratelimit', 'RateLimit', {
    domain: 'shop',
    timeout: '30s',
    failure_mode_deny: true,
    enable_x_ratelimit_headers: 'DRAFT_VERSION_03',
    rate_limit_service: { grpc_service: { envoy_grpc: { cluster_name: 'limits' } } },
  });
  return http({ filters: [filter], host: { rate_limits: lists.map((actions) => ({ actions })) } });
}

async function answerOf({ limited: port }, ...lines) {
  const { status, field } = await ask(port, '/', lines);
  const names = [
    'x-ratelimit-limit',
    'x-ratelimit-remaining',
    'ratelimit-limit',
    'ratelimit-remaining',
    'x-envoy-ratelimited',
  ];
  return { status, resets: /^\d+$/.test(field('x-ratelimit-reset')), fields: names.map(field) };
}

test("Envoy's rate limit service holds Pillion to the same limits as Envoy", async (t) => {
  const { port, service } = await startService(t);
  const clusters = [cluster('limits', [port], { http2_protocol_options: {} })];
  const through = (start) => serve(t, start, { limited: limited() }, { clusters });
  const envoy = await through((_, file) => startProgram(t, envoyWith(file)));
  const pillion = await through((_, file) => startPillion(t, ['run', '--envoy-config', file]));
  // Each proxy's requests have values of their own, in the place of "@".
  const compare = async (status, ...lines) => {
    const own = (mark) => lines.map((line) => line.replace('@', mark));
    const expected = await answerOf(envoy, ...own('e'));
    t.is(expected.status, status);
    t.deepEqual(await answerOf(pillion, ...own('p')), expected, lines.join());
  };
  for (const status of [200, 200, 429]) await compare(status, 'x-user: @');
  for (const status of [200, 429]) await compare(status, 'x-user: two-@', 'x-team: @');
  for (const status of [200, 200]) await compare(status, 'x-trial: @');
  await compare(429, 'x-user: banned');
  await compare(200, 'x-user: staff');
  await compare(200, 'x-unknown: @');
  await compare(200);
  const shared = [];
  for (const proxy of [envoy, pillion, envoy, pillion])
    shared.push((await answerOf(proxy, 'x-user: both')).status);
  t.deepEqual(shared, [200, 200, 429, 429]);
  await service.stop('SIGKILL');
  await compare(500, 'x-user: late-@');
});
