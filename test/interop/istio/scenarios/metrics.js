// Istio's standard metrics, as Prometheus gets them from the agent, and the Telemetry API's changes to them.
import { spawnSync } from 'node:child_process';
import { createServer } from 'node:http';
import { callUnary } from '#support/grpc.js';
import { samplesOf, totalOf } from '#support/prometheus.js';
import { Peer, until } from '#support/wire.js';
import { pillionScenario } from '../rig/scenario.js';

const REQUESTS = 'istio_requests_total';
const EDGE = {
  source_workload: 'client',
  source_workload_namespace: 'default',
  source_principal: 'spiffe://cluster.local/ns/default/sa/client',
  source_app: 'client',
  source_version: 'v1',
  source_canonical_service: 'client',
  source_canonical_revision: 'v1',
  source_cluster: 'Kubernetes',
  destination_workload: 'web-v1',
  destination_workload_namespace: 'default',
  destination_principal: 'spiffe://cluster.local/ns/default/sa/web',
  destination_app: 'web',
  destination_version: 'v1',
  destination_canonical_service: 'web',
  destination_canonical_revision: 'v1',
  destination_cluster: 'Kubernetes',
  destination_service: 'web.default.svc.cluster.local',
  destination_service_name: 'web',
  destination_service_namespace: 'default',
};
const SOURCE = { ...EDGE, reporter: 'source', connection_security_policy: 'unknown' };
const DESTINATION = { ...EDGE, reporter: 'destination', connection_security_policy: 'mutual_tls' };

/** Leaves `web-v1` as the service's only pod. */
async function narrow(t, { mesh, v2 }) {
  mesh.setReady(v2, false);
  t.teardown(() => mesh.setReady(v2, true));
  await mesh.settle();
}

/** By how much the work makes a counter grow, once it has grown. Earlier scenarios have counted too. */
async function growth(pod, name, labels, work) {
  const read = async () => totalOf(await pod.metrics(), name, labels);
  const before = await read();
  await work();
  await until(async () => (await read()) > before);
  return (await read()) - before;
}

const telemetry = (metrics) => ({
  kind: 'Telemetry',
  metadata: { name: 'metrics' },
  spec: { metrics: [{ providers: [{ name: 'prometheus' }], ...metrics }] },
});

pillionScenario(
  'metrics: both ends report a request, and no application sees the exchange',
  async (t, parts) => {
    const { client, v1 } = parts;
    await narrow(t, parts);
    const { json, headers } = await client.request('http://web/?status=207');
    t.notRegex(JSON.stringify([json.headers, headers]), /peer-metadata/);
    const outcome = { request_protocol: 'http', response_code: '207', response_flags: '-' };
    for (const [pod, labels] of [
      [client, SOURCE],
      [v1, DESTINATION],
    ]) {
      t.deepEqual(samplesOf(await pod.metrics(), REQUESTS, outcome), [
        { labels: { ...labels, ...outcome, grpc_response_status: '' }, value: 1 },
      ]);
    }
    t.is(totalOf(await client.metrics(), 'istio_build', { component: 'proxy', tag: '1.32.0' }), 1);
  },
);

pillionScenario('metrics: the messages of gRPC calls are counted', async (t, parts) => {
  await narrow(t, parts);
  const stub = await parts.client.grpc(t, 'web');
  const words = () => stub.download('one two three').toArray();
  t.is(await growth(parts.v1, 'istio_response_messages_total', EDGE, words), 3);
  const labels = { ...SOURCE, request_protocol: 'grpc', grpc_response_status: '0' };
  await words();
  t.true((await growth(parts.client, REQUESTS, labels, () => callUnary(stub, 'a'))) >= 1);
});

pillionScenario('metrics: an open TCP session is reported after the interval', async (t, parts) => {
  const { mesh, client, v1 } = parts;
  await narrow(t, parts);
  const tagOverrides = { mark: { value: "'open'" } };
  await mesh.apply(t, telemetry({ reportingInterval: '0.2s', overrides: [{ tagOverrides }] }));
  const peer = new Peer(await client.connect('web', 9000));
  t.teardown(() => peer.socket.destroy());
  t.is(await peer.write('hello\n').through('hello\n'), 'web-v1\nhello\n');
  for (const [pod, labels] of [
    [client, SOURCE],
    [v1, DESTINATION],
  ]) {
    const wanted = { ...labels, request_protocol: 'tcp', mark: 'open' };
    const read = async (name) => totalOf(await pod.metrics(), `istio_tcp_${name}_total`, wanted);
    await until(() => read('connections_opened'));
    t.is(await read('received_bytes'), 6);
    t.is(await read('sent_bytes'), 13);
    t.is(await read('connections_closed'), 0);
  }
});

pillionScenario(
  'metrics: what leaves the mesh is passed through, or goes to the black hole',
  async (t, { mesh, client, outside }) => {
    const server = createServer((_, response) => response.end());
    await outside.serve(outside, server, 80);
    t.teardown(() => server.close());
    const ask = () => client.request(`http://${outside.address}/`);
    const labels = { destination_service: outside.address, destination_workload: 'unknown' };
    const passed = {
      ...labels,
      destination_service_name: 'PassthroughCluster',
      response_code: '200',
    };
    t.is(await growth(client, REQUESTS, passed, ask), 1);
    await mesh.configure(t, { outboundTrafficPolicy: { mode: 'REGISTRY_ONLY' } });
    const blocked = {
      ...labels,
      destination_service_name: 'BlackHoleCluster',
      response_code: '502',
    };
    t.is(await growth(client, REQUESTS, blocked, ask), 1);
    const tcp = { destination_service_name: 'BlackHoleCluster', response_flags: 'UH' };
    const connect = async () => new Peer(await client.connect(outside.address, 4444)).rest();
    t.is(await growth(client, 'istio_tcp_connections_closed_total', tcp, connect), 1);
  },
);

pillionScenario(
  'metrics: a fault and a denial have their flags and their service',
  async (t, parts) => {
    const { mesh, client, v1 } = parts;
    await narrow(t, parts);
    await mesh.apply(
      t,
      `
    kind: VirtualService
    metadata: { name: web }
    spec:
      hosts: [web]
      http:
        - match: [{ uri: { exact: /fault } }]
          fault: { abort: { httpStatus: 555, percentage: { value: 100 } } }
          route: [{ destination: { host: web } }]
        - route: [{ destination: { host: web } }]
    ---
    kind: AuthorizationPolicy
    metadata: { name: shut }
    spec:
      action: DENY
      rules: [{ to: [{ operation: { paths: [/shut], ports: ['8080'] } }] }]`,
    );
    const fault = { destination_service_name: 'web', response_code: '555', response_flags: 'FI' };
    t.is(await growth(client, REQUESTS, fault, () => client.request('http://web/fault')), 1);
    const denial = { ...DESTINATION, response_code: '403', response_flags: '-' };
    t.is(await growth(v1, REQUESTS, denial, () => client.request('http://web/shut')), 1);
  },
);

pillionScenario(
  'metrics: a Telemetry resource adds and removes tags, and disables a metric',
  async (t, { mesh, client }) => {
    const tagOverrides = {
      request_host: { value: 'request.host' },
      peer_app: { value: 'filter_state.upstream_peer.app' },
      mesh: { value: "xds.node.metadata['MESH_ID']" },
      source_principal: { operation: 'REMOVE' },
    };
    const overrides = [
      { match: { metric: 'REQUEST_COUNT', mode: 'CLIENT' }, tagOverrides },
      { match: { metric: 'REQUEST_SIZE' }, disabled: true },
    ];
    await mesh.apply(t, telemetry({ overrides }));
    await client.request('http://web/?status=208');
    const text = await client.metrics();
    const wanted = { response_code: '208' };
    t.like(samplesOf(text, REQUESTS, wanted)[0].labels, {
      request_host: 'web',
      peer_app: 'web',
      mesh: 'cluster.local',
      source_principal: undefined,
    });
    t.is(totalOf(text, 'istio_request_bytes_count', wanted), 0);
    t.is(totalOf(text, 'istio_response_bytes_count', wanted), 1);
  },
);

pillionScenario("metrics: promtool reads the agent's merged page", async (t, { client }) => {
  await client.request('http://web/');
  const input = await client.metrics();
  t.regex(input, /^istio_request_duration_milliseconds_bucket/m);

  const { status, stderr } = spawnSync('promtool', ['check', 'metrics'], { input });
  // Status 3 is for advice on names, and the unit of this one is Istio's choice.
  t.is(status, 3, String(stderr));
  t.deepEqual(String(stderr).match(/^(pillion|istio(?!_agent))_\w+/gm), [
    'istio_request_duration_milliseconds',
  ]);
});
