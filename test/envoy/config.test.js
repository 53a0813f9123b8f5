import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { assignment, cluster, httpFilter, listener, manager } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion, startSidecar } from '#support/process.js';

function bootstrap({ app = cluster('app', [81]), action, listening, ...fields } = {}) {
  const routes = [{ match: { prefix: '/' }, route: { cluster: 'app', ...action } }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  const listeners = [{ ...listener('in', 0, manager({ route_config, ...fields })), ...listening }];
  return JSON.stringify({ static_resources: { listeners, clusters: [app] } }, null, 1);
}

async function load(t, parts) {
  const file = scratchFile(t, bootstrap(parts), 'envoy.json');
  const { resources, problems, notices } = await loadChecked([file], 'whole');
  const specs = (kind) => resources.filter((one) => one.kind === kind).map(({ spec }) => spec);
  return { specs, problems, notices };
}

test('a converted bootstrap serves as our own YAML', async (t) => {
  const { port } = await startOrigin(t, (request, response) => response.end(request.url));
  const text = bootstrap({ app: cluster('app', [port]), action: { prefix_rewrite: '/v2/' } });
  const { stdout } = await pillion('convert', scratchFile(t, text, 'envoy.json'));
  const sidecar = await startSidecar(t, ['--config', scratchFile(t, stdout)]);
  t.is((await send(await sidecar.portOf('in'), { path: '/a' })).body, '/v2/a');
});

test('a field that would change routing is refused by its place and path', async (t) => {
  const { problems } = await load(t, {
    action: { hedge_policy: { hedge_on_per_try_timeout: true } },
  });
  t.regex(problems[0], /envoy\.json:\d+:\d+ {2}listener\[in].*routes\[0]\.route\.hedge_policy/);
  const app = cluster('app', [81], { lrs_server: { self: {} } });
  t.regex((await load(t, { app })).problems[0], /cluster\[app]\.lrs_server: is not supported/);
});

test('an unknown filter is refused unless it is optional, and harmless fields are listed once', async (t) => {
  const unknown = httpFilter('wasm', 'Wasm');
  t.regex((await load(t, { filters: [unknown] })).problems[0], /http_filters\[0].*wasm/);
  const { problems, notices } = await load(t, {
    filters: [{ ...unknown, is_optional: true }],
    app: cluster('app', [81], { per_connection_buffer_limit_bytes: 1 }),
    listening: { per_connection_buffer_limit_bytes: 1 },
  });
  t.deepEqual(problems, []);
  t.deepEqual(notices.map((line) => line.split(': ').at(-1)).sort(), [
    'per_connection_buffer_limit_bytes',
    'the optional filter wasm',
  ]);
});

test('checks, outliers and circuit breakers become those of the cluster', async (t) => {
  const app = cluster('app', [81], {
    health_checks: [
      {
        interval: '2s',
        timeout: '1s',
        healthy_threshold: 1,
        unhealthy_threshold: 4,
        http_health_check: { path: '/up' },
      },
    ],
    outlier_detection: { consecutive_5xx: 3, base_ejection_time: '7s' },
    circuit_breakers: {
      thresholds: [{ max_requests: 9, max_pending_requests: 2, max_connections: 5 }],
    },
  });
  const { specs, problems } = await load(t, { app });
  t.deepEqual(problems, []);
  t.like(specs('cluster')[0], {
    check: { interval: 2000, fall: 4, http: { path: '/up' } },
    outliers: { consecutiveFailures: 3, ejection: 7000 },
    breaker: { maxConnections: 5, maxPending: 2, maxRequests: 9 },
  });
});

test("each endpoint has its locality's weight", async (t) => {
  const group = (ports, zone, weight) => ({
    ...assignment('app', ports).endpoints[0],
    locality: { zone },
    load_balancing_weight: weight,
  });
  const app = cluster('app', [], {
    common_lb_config: { locality_weighted_lb_config: {} },
    load_assignment: {
      cluster_name: 'app',
      endpoints: [group([81, 82], 'a', 1), group([83], 'b', 3)],
    },
  });
  const servers = (await load(t, { app })).specs('server');
  t.deepEqual(
    servers.map(({ zone, locality }) => [zone, locality.weight]),
    [
      ['a', 1],
      ['a', 1],
      ['b', 3],
    ],
  );
});
