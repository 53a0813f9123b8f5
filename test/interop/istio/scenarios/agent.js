// What pilot-agent, istioctl and Prometheus ask of the proxy.
import { execFile } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { until } from '#support/wire.js';
import { CLIENT, SERVER, pillionScenario, scenario } from '../rig/scenario.js';

const WEB = 'outbound|80||web.default.svc.cluster.local';

/** Resolves to what promtool has against the text. */
function promtool(text) {
  return new Promise((resolve) => {
    const done = (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, lines: (stdout + stderr).split('\n').filter(Boolean) });
    execFile('promtool', ['check', 'metrics'], done).stdin.end(text);
  });
}

/** Has the pod hold each request for /held, until `release`. */
function holdRequests(t, pod) {
  const events = new EventEmitter();
  pod.app.handle(t, '/held', (_request, response) => {
    events.once('release', () => response.end('finished'));
    events.emit('held');
  });
  return { held: once(events, 'held'), release: () => events.emit('release') };
}

scenario('agent: istioctl reads the dump of the configuration', async (t, { mesh, client, v1 }) => {
  const dump = (await client.admin('/config_dump?include_eds')).body;
  const read = (what, input = dump, ...flags) =>
    mesh.istioctl(['proxy-config', what, '--file', '-', ...flags], input);
  t.regex(await read('cluster'), /web\.default\.svc\.cluster\.local +80 +- +outbound +EDS/);
  t.regex(await read('listener'), /0\.0\.0\.0 +15001 +ALL +PassthroughCluster/);
  t.regex(await read('route'), /^80 +web\.default\.svc\.cluster\.local:80 +web.* \/\*/m);
  const secrets = await read('secret');
  t.regex(secrets, /^default +Cert Chain +ACTIVE +true/m);
  t.regex(secrets, /^ROOTCA +CA +ACTIVE +true/m);
  const all = await read('all');
  for (const name of [`cluster/${WEB}`, 'listener/', 'route/80', 'secret/default'])
    t.true(all.includes(name), name);
  const { bootstrap } = JSON.parse(await read('bootstrap'));
  t.is(bootstrap.node.metadata.NAME, 'client');

  const clusters = (await client.admin('/clusters?format=json')).body;
  const healthy = RegExp(`${v1.address}:8080 +HEALTHY +(OK +)?\\S* *outbound\\|80\\|\\|web`);
  t.regex(await read('endpoint', clusters), healthy);
  t.regex(await read('eds'), RegExp(`${v1.address}:8080 +HEALTHY`));
});

scenario('agent: the dump has no private key', async (t, { client }) => {
  const { json } = await client.admin('/config_dump?resource=dynamic_active_secrets');
  const own = json.configs.find(({ name }) => name === 'default').secret.tls_certificate;
  t.is(atob(own.private_key.inline_bytes), '[redacted]');
  t.regex(atob(own.certificate_chain.inline_bytes), /^-----BEGIN CERTIFICATE/);
  const [{ cert_chain: chain }] = (await client.admin('/certs')).json.certificates;
  t.deepEqual(chain[0].subject_alt_names, [{ uri: 'spiffe://cluster.local/ns/default/sa/client' }]);
});

pillionScenario('agent: the merged metrics pass promtool', async (t, { client }) => {
  await client.request('http://web/');
  const text = await client.metrics();
  for (const name of ['istio_agent_', 'istio_requests_total{', 'envoy_server_live 1', 'pillion_'])
    t.true(text.includes(`\n${name}`), name);
  t.true(text.includes('\nenvoy_cluster_upstream_cx_active{cluster_name="xds-grpc"} 1\n'));
  // Istio and Envoy have chosen names that its advice on style is against, and dashboards need those names.
  const { code, lines } = await promtool(text);
  const style =
    /^(istio|envoy)_\w+ (counter metrics should have|use base unit|non-\w+ .*should not)/;
  t.deepEqual(
    lines.filter((line) => !style.test(line)),
    [],
  );
  t.not(code, 1);
});

scenario('agent: port 15090 offers the metrics, and nothing else', async (t, { v1, outside }) => {
  const ask = (path, options) =>
    outside.request(`http://${v1.address}:15090/`, { path, ...options });
  const packed = await ask('/stats/prometheus', { headers: { 'accept-encoding': 'gzip' } });
  t.like(packed, { status: 200, headers: { 'content-encoding': 'gzip' } });
  const named = await ask('/stats/prometheus?usedonly', { headers: { host: 'web.example' } });
  t.regex(named.body, /^envoy_server_live(\{})? 1$/m);
  t.is((await ask('/config_dump')).status, 404);
  t.is((await ask('/quitquitquit', { method: 'POST' })).status, 404);
});

scenario('agent: a stop fails no request in flight', async (t, { mesh, client }) => {
  await mesh.addService(t, { name: 'leaving' });
  const proxyConfig = { terminationDrainDuration: '60s' };
  const env = { EXIT_ON_ZERO_ACTIVE_CONNECTIONS: 'true', MINIMUM_DRAIN_DURATION: '1s' };
  const [pod] = await mesh.addPods(t, { name: 'leaving', proxy: SERVER, proxyConfig, env });
  const { held, release } = holdRequests(t, pod);
  const answer = client.request('http://leaving/held');
  await held;

  const stopped = pod.agent.stop('SIGTERM');
  await pod.agent.printed(/There are still [1-9]\d* active connections/);
  // Callers have not yet heard that it is leaving, and the application may still call out.
  t.is((await client.request('http://leaving/')).status, 200);
  t.is((await pod.request('http://web/')).status, 200);
  release();
  t.like(await answer, { status: 200, body: 'finished' });
  await pod.agent.printed(/There are no more active connections/);
  await stopped;
});

scenario("agent: the bootstrap's optional parts are accepted", async (t, { mesh, outside }) => {
  const collector = (port) => `${outside.address}:${port}`;
  const common = { proxy: CLIENT, annotations: { 'sidecar.istio.io/statsFlushInterval': '1s' } };
  const [plain, local] = await mesh.addPods(
    t,
    {
      ...common,
      name: 'optional',
      env: {
        ENVOY_SECURE_METRICS_PORT: '15091',
        ENVOY_SECURE_MERGED_METRICS_PORT: '15092',
        ISTIO_META_GLOBAL_DOWNSTREAM_MAX_CONNECTIONS: '1000',
        ISTIO_BOOTSTRAP_OVERRIDE: 'override.yaml',
        ENVOY_STATUS_PORT_ENABLE_PROXY_PROTOCOL: 'true',
      },
      files: { 'override.yaml': 'node: { metadata: { OVERRIDDEN: indeed } }' },
      proxyConfig: {
        tracing: { zipkin: { address: collector(9411) } },
        statsdUdpAddress: collector(8125),
        envoyMetricsService: { address: collector(9001), tcpKeepalive: { probes: 3 } },
        envoyAccessLogService: { address: collector(9002), tlsSettings: { mode: 'ISTIO_MUTUAL' } },
        extraStatTags: ['team'],
        runtimeValues: { 'envoy.reloadable_features.example': 'false' },
        proxyStatsMatcher: { inclusionRegexps: ['cluster\\.outbound.*upstream_rq_.*'] },
      },
    },
    {
      ...common,
      name: 'self-aware',
      env: { ISTIO_META_ENABLE_SELF_DISCOVERY: 'true', ISTIO_META_OUTLIER_LOG_PATH: '/dev/null' },
      proxyConfig: {
        tracing: { datadog: { address: collector(8126) } },
        proxyMetadata: { METRICS_LOCALHOST_ACCESS_ONLY: 'true' },
      },
    },
  );
  for (const pod of [plain, local]) t.is((await pod.request('http://web/')).status, 200);
  t.is((await plain.admin('/server_info')).json.node.metadata.OVERRIDDEN, 'indeed');
  t.regex((await plain.admin('/listeners')).body, /^0\.0\.0\.0_15091::/m);
  t.regex((await local.admin('/listeners')).body, /::127\.0\.0\.1:15090$/m);
  const series = `envoy_cluster_upstream_rq_total{cluster_name="${WEB}"} 1\n`;
  await until(async () => (await plain.metrics()).includes(series));
  t.true((await plain.admin('/stats')).body.includes(`cluster.${WEB};.upstream_rq_2xx: 1\n`));
});
