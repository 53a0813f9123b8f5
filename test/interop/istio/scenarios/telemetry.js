// Access logs and tracing, as Istio's tasks on observability set them up.
import { OtlpReceiver } from '#support/otlp.js';
import { Peer, until } from '#support/wire.js';
import { pillionScenario, scenario } from '../rig/scenario.js';

const WEB = 'outbound|80||web.default.svc.cluster.local';
const COLLECTOR = 'otel.default.svc.cluster.local';
const STRICT = `
  kind: PeerAuthentication
  metadata: { name: strict }
  spec: { mtls: { mode: STRICT } }`;

const telemetry = (spec) => ({ kind: 'Telemetry', metadata: { name: 'default' }, spec });

/** The first line of the proxy's output that has the text. */
async function lineWith(pod, text) {
  const escaped = text.replace(/[^\w ]/g, '\\$&');
  return (await pod.agent.printed(RegExp(`^.*${escaped}.*(?=\n)`, 'm')))[0];
}

/** A service whose one endpoint is the pod, so that exports pass its sidecar over mutual TLS. */
async function addCollector(t, mesh, pod, protocol) {
  const receiver = new OtlpReceiver();
  await pod.host.serve(t, receiver[`${protocol}Server`](), 4317);
  const ports = [{ name: protocol, port: 4317 }];
  await mesh.addService(t, { name: 'otel', ports, selector: pod.labels });
  await mesh.apply(t, STRICT);
  return receiver;
}

scenario('logs: both sidecars write the default line', async (t, { mesh, client, v1, v2 }) => {
  await mesh.apply(t, telemetry({ accessLogging: [{ providers: [{ name: 'envoy' }] }] }));
  const { json, body } = await client.request('http://web/logged?a', {
    headers: { 'user-agent': 'u' },
  });
  const server = json.pod === 'web-v1' ? v1 : v2;
  const id = json.headers['x-request-id'];
  const steady = (line) =>
    line
      .replace(/^\[\d{4}-[\d-]+T[\d:]+\.\d{3}Z]/, 'TIME')
      .replace(/ \d+ \d+ "-"/, ' MS MS "-"')
      .replace(/:\d{5}\b/g, ':PORT');
  const common = `TIME "GET /logged?a HTTP/1.1" 200 - via_upstream - "-" 0 ${body.length} MS MS "-" "u" "${id}" "web" "${server.address}:8080"`;
  t.is(
    steady(await lineWith(client, id)),
    `${common} ${WEB} ${client.address}:PORT ${mesh.names.resolve('web')}:80 ${client.address}:PORT - default`,
  );
  t.is(
    steady(await lineWith(server, id)),
    `${common} inbound|8080|| 127.0.0.6:PORT ${server.address}:8080 ${client.address}:PORT outbound_.80_._.web.default.svc.cluster.local default`,
  );
});

scenario('logs: JSON has TCP sessions and refused plain text', async (t, parts) => {
  const { mesh, client, v1, outside } = parts;
  await mesh.configure(t, { accessLogFile: '/dev/stdout', accessLogEncoding: 'JSON' });
  await mesh.apply(t, STRICT);
  const peer = new Peer(await client.connect('web', 9000));
  const greeting = await peer.through('\n');
  await peer.write('hello\n').through('\n');
  peer.socket.end();
  t.like(JSON.parse(await lineWith(client, '"upstream_cluster":"outbound|9000|')), {
    bytes_received: 6,
    bytes_sent: greeting.length + 6,
    method: null,
    response_code: 0,
    response_flags: '-',
  });
  await t.throwsAsync(outside.request(`http://${v1.address}:8080/`));
  t.like(JSON.parse(await lineWith(v1, '"filter_chain_not_found"')), {
    response_flags: 'NR',
    downstream_local_address: `${v1.address}:8080`,
    upstream_cluster: null,
  });
});

scenario('logs: flags say why a request reached no server', async (t, { mesh, client }) => {
  const accessLogFormat =
    'why %REQ(:PATH)% %RESPONSE_CODE% %RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS%';
  await mesh.configure(t, { accessLogFile: '/dev/stdout', accessLogFormat });
  await mesh.apply(
    t,
    `
    kind: VirtualService
    metadata: { name: web }
    spec:
      hosts: [web]
      http: [{ match: [{ uri: { exact: /lost } }], route: [{ destination: { host: web, subset: none } }] }]`,
  );
  // A route that names no known cluster waits a little for it.
  await until(async () => (await client.request('http://web/lost')).status !== 200);
  await client.request('http://web/unrouted');
  t.regex(await lineWith(client, 'why /lost 5'), / 50\d NC cluster_not_found$/);
  t.is(await lineWith(client, 'why /unrouted'), 'why /unrouted 404 NR route_not_found');
});

scenario('logs: a custom format names the peer and the policies of a denial', async (t, parts) => {
  const { mesh, client, v1 } = parts;
  await mesh.configure(t, {
    accessLogFile: '/dev/stdout',
    accessLogFormat:
      'custom %REQ_WITHOUT_QUERY(:PATH)% %RESPONSE_CODE_DETAILS% %DOWNSTREAM_PEER_URI_SAN% ' +
      '%DYNAMIC_METADATA(envoy.filters.http.rbac:istio_dry_run_deny_shadow_effective_policy_id)%',
  });
  const denial = (name, annotations) => ({
    kind: 'AuthorizationPolicy',
    metadata: { name, annotations },
    spec: { action: 'DENY', rules: [{ to: [{ operation: { ports: ['8080'] } }] }] },
  });
  await mesh.apply(t, denial('real'), denial('trial', { 'istio.io/dry-run': 'true' }));
  for (let count = 0; count < 50 && !v1.agent.output().includes('custom /denied'); count++)
    t.is((await client.request('http://web/denied?secret')).status, 403);
  t.is(
    await lineWith(v1, 'custom /denied'),
    'custom /denied rbac_access_denied_matched_policy[ns[default]-policy[real]-rule[0]] ' +
      'spiffe://cluster.local/ns/default/sa/client ns[default]-policy[trial]-rule[0]',
  );
});

pillionScenario("logs: a format reads the peer's metadata", async (t, { mesh, client }) => {
  const accessLogFormat =
    'peer %FILTER_STATE(upstream_peer:FIELD:workload)% %CEL(filter_state.upstream_peer.app)%';
  await mesh.configure(t, { accessLogFile: '/dev/stdout', accessLogFormat });
  const { json } = await client.request('http://web/');
  t.is(await lineWith(client, 'peer web-'), `peer ${json.pod} web`);
});

scenario('logs: a filter chooses what goes to an OTLP collector', async (t, parts) => {
  const { mesh, client, v1 } = parts;
  const receiver = await addCollector(t, mesh, v1, 'grpc');
  const logFormat = {
    text: '%REQ(:PATH)% %RESPONSE_CODE%',
    labels: { by: '%UPSTREAM_CLUSTER_RAW%' },
  };
  const envoyOtelAls = { service: COLLECTOR, port: 4317, logFormat };
  await mesh.configure(t, { extensionProviders: [{ name: 'otel', envoyOtelAls }] });
  const filter = { expression: 'response.code >= 400' };
  const logging = { match: { mode: 'CLIENT' }, providers: [{ name: 'otel' }], filter };
  await mesh.apply(t, telemetry({ accessLogging: [logging] }));
  await client.request('http://web/fine');
  await client.request('http://web/?status=418');
  t.like(await receiver.first('records'), { body: '/?status=418 418', attributes: { by: WEB } });
});

scenario('logs: a pod that calls its own service logs both ways', async (t, { mesh, v1 }) => {
  const accessLogFormat = 'own %REQ(:PATH)% %RESPONSE_CODE% %UPSTREAM_CLUSTER_RAW%';
  await mesh.configure(t, { accessLogFile: '/dev/stdout', accessLogFormat });
  await mesh.addService(t, { name: 'self', selector: v1.labels });
  t.is((await v1.request('http://self/self')).json.pod, 'web-v1');
  t.is(await lineWith(v1, 'own /self 200 in'), 'own /self 200 inbound|8080||');
  t.regex(await lineWith(v1, 'own /self 200 out'), /outbound\|80\|\|self\.default/);
});

for (const protocol of ['grpc', 'http']) {
  scenario(
    `tracing: one trace crosses both sidecars, and goes out over ${protocol}`,
    async (t, parts) => {
      const { mesh, client, v1 } = parts;
      const receiver = await addCollector(t, mesh, v1, protocol);
      const http = protocol === 'http' ? { path: '/v1/traces', timeout: '5s' } : undefined;
      const opentelemetry = { service: COLLECTOR, port: 4317, http };
      await mesh.configure(t, { extensionProviders: [{ name: 'otel', opentelemetry }] });
      const tracing = {
        providers: [{ name: 'otel' }],
        randomSamplingPercentage: 100,
        customTags: {
          tenant: { header: { name: 'x-tenant' } },
          pod: { environment: { name: 'POD_NAME' } },
        },
      };
      await mesh.apply(t, telemetry({ tracing: [tracing] }));
      const { json } = await client.request('http://web/', { headers: { 'x-tenant': 't' } });
      const [, traceId, spanId] = json.headers.traceparent.split('-');
      const inbound = await receiver.first('spans', (span) => span.spanId === spanId);
      const outbound = await receiver.first('spans', (span) => span.spanId === inbound.parentId);
      const name = 'web.default.svc.cluster.local:80/*';
      t.like(inbound, {
        traceId,
        name,
        kind: 'server',
        resource: { 'service.name': 'web.default' },
        attributes: { 'istio.canonical_service': 'web', tenant: 't', pod: json.pod },
      });
      t.like(outbound, {
        traceId,
        name,
        kind: 'client',
        resource: { 'service.name': 'client.default' },
        attributes: { upstream_cluster: WEB, 'istio.namespace': 'default', pod: 'client' },
      });
      t.is(json.headers['x-envoy-decorator-operation'], undefined);
    },
  );
}

pillionScenario(
  'tracing: providers that get nothing stop no traffic',
  async (t, { mesh, client }) => {
    const service = { service: 'web.default.svc.cluster.local', port: 8090 };
    const extensionProviders = [
      { name: 'datadog', datadog: service },
      { name: 'als', envoyHttpAls: service },
    ];
    await mesh.configure(t, { extensionProviders });
    const uses = (name) => [{ providers: [{ name }] }];
    await mesh.apply(t, telemetry({ tracing: uses('datadog'), accessLogging: uses('als') }));
    const headers = { 'x-datadog-trace-id': '1', 'x-datadog-parent-id': '2' };
    t.like((await client.request('http://web/', { headers })).json.headers, headers);
  },
);
