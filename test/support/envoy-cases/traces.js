// How Envoy samples, names and passes on traces, and what it sends to collectors behind clusters.
import { json } from 'node:stream/consumers';
import { cluster, typed } from '../envoy.js';
import { listen, startOrigin } from '../origin.js';
import { OtlpReceiver } from '../otlp.js';
import { until } from '../wire.js';
import { ask, http, serve, TO_APP } from './rig.js';

const OPERATION = 'x-envoy-decorator-operation';
const TRACE = '1'.repeat(32);
const PARENT = '2'.repeat(16);
const HTTP2 = {
  typed_extension_protocol_options: {
    'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
      'upstreams.http.v3.HttpProtocolOptions',
      { explicit_http_config: { http2_protocol_options: {} } },
    ),
  },
};

export const SERVICES = {
  grpc: () => ({
    grpc_service: {
      envoy_grpc: { cluster_name: 'grpc', authority: 'otel' },
      initial_metadata: [{ key: 'token', value: 'k' }],
    },
  }),
  http: (signal) => ({
    http_service: {
      http_uri: { uri: `otel/v1/${signal}`, cluster: 'http', timeout: '5s' },
      request_headers_to_add: [{ header: { key: 'token', value: 'k' } }],
    },
  }),
};

export function provider(type, fields) {
  const typed_config = { '@type': `type.googleapis.com/envoy.config.trace.v3.${type}`, ...fields };
  return { name: 'tracer', typed_config };
}

export function collectorClusters(grpcPort, httpPort) {
  return [cluster('grpc', [grpcPort], HTTP2), cluster('http', [httpPort])];
}

export function otlpLog(service, fields) {
  const type = 'access_loggers.open_telemetry.v3.OpenTelemetryAccessLogConfig';
  return { name: 'otlp', typed_config: typed(type, { ...service, log_name: 'l', ...fields }) };
}

export function traced(traffic_direction, tracing, fields) {
  const routes = [{ ...TO_APP, decorator: { operation: 'web:80/*' } }];
  return { ...http({ tracing, host: { routes }, ...fields }), traffic_direction };
}

export async function startReceiver(t) {
  const receiver = new OtlpReceiver();
  const overGrpc = await listen(t, receiver.grpcServer());
  const overHttp = await listen(t, receiver.httpServer());
  return { receiver, clusters: collectorClusters(overGrpc.port, overHttp.port) };
}

const idWith = (draw, mark) =>
  `x-request-id: ${draw.toString(16).padStart(8, '0')}-0000-${mark}000-8000-000000000000`;

function headerCases(test, start) {
  test("a request's id decides its sampling, and then carries the decision", async (t) => {
    const tracing = { random_sampling: { value: 10 }, overall_sampling: { value: 50 } };
    const { web } = await serve(t, start, { web: traced('OUTBOUND', tracing) });
    const mark = async (...lines) => (await ask(web, '/', lines)).headers['x-request-id'][14];
    t.is(await mark(idWith(999, 4)), '9');
    t.is(await mark(idWith(1000, 4)), '4');
    t.is(await mark(idWith(10_999, 4)), '9');
    t.is(await mark(idWith(1000, 9)), '9');
    t.is(await mark(idWith(1000, 4), 'x-client-trace-id: c'), 'b');
    t.is(await mark(idWith(5000, 9)), '4');
  });

  test("an operation's name goes from sidecar to sidecar, and reaches no application", async (t) => {
    const { out, into, off } = await serve(t, start, {
      out: traced('OUTBOUND', {}),
      into: traced('INBOUND', {}),
      off: traced('OUTBOUND', undefined),
    });
    const sent = await ask(out);
    t.is(sent.headers[OPERATION], 'web:80/*');
    t.is(sent.headers.traceparent, undefined);
    const named = await ask(into, '/', [`${OPERATION}: theirs`]);
    t.is(named.headers[OPERATION], undefined);
    t.is(named.field(OPERATION), undefined);
    t.is((await ask(into)).field(OPERATION), 'web:80/*');
    t.is((await ask(off)).headers[OPERATION], undefined);
  });

  test('what is not sampled keeps its context, and propagation can be turned off', async (t) => {
    const { clusters } = await startReceiver(t);
    const tracing = { provider: provider('OpenTelemetryConfig', SERVICES.grpc()) };
    const never = { ...tracing, random_sampling: { value: 0 } };
    const request_id_extension = {
      typed_config: typed('request_id.uuid.v3.UuidRequestIdConfig', {
        use_request_id_for_trace_sampling: false,
      }),
    };
    const listeners = {
      all: traced('OUTBOUND', tracing),
      none: traced('OUTBOUND', never),
      idless: traced('OUTBOUND', never, { request_id_extension }),
      quiet: traced('OUTBOUND', { ...tracing, no_context_propagation: true }),
    };
    const ports = await serve(t, start, listeners, { clusters });
    const context = async (name, ...lines) =>
      (await ask(ports[name], '/', lines)).headers.traceparent;
    t.regex(await context('none'), /^00-\w{32}-\w{16}-00$/);
    t.regex(await context('all', `traceparent: 00-${TRACE}-${PARENT}-00`), /^00-1{32}-\w{16}-00$/);
    t.regex(await context('idless'), /-01$/);
    t.is(await context('quiet'), undefined);
  });
}

const CUSTOM_TAGS = [
  { tag: 'fixed', literal: { value: '100%' } },
  { tag: 'home', environment: { name: 'PATH' } },
  { tag: 'unset', environment: { name: 'NO_SUCH_VARIABLE', default_value: 'd' } },
  { tag: 'tenant', request_header: { name: 'x-tenant' } },
  { tag: 'usual', request_header: { name: 'x-none', default_value: 'u' } },
  { tag: 'absent', request_header: { name: 'x-none' } },
  { tag: 'made', value: '%REQ(:METHOD)% %RESPONSE_CODE%' },
];

function exportCases(test, start) {
  for (const [protocol, service] of Object.entries(SERVICES)) {
    test(`spans and log records reach a collector's cluster over ${protocol}`, async (t) => {
      const { receiver, clusters } = await startReceiver(t);
      const tracing = {
        provider: provider('OpenTelemetryConfig', { ...service('traces'), service_name: 'shop' }),
        custom_tags: CUSTOM_TAGS,
      };
      const pair = (key, string_value) => ({ key, value: { string_value } });
      const log = otlpLog(service('logs'), {
        body: { string_value: '%REQ(:PATH)% %TRACE_ID%' },
        attributes: { values: [pair('code', '%RESPONSE_CODE%'), pair('none', '%REQ(none)%')] },
      });
      const listener = traced('OUTBOUND', tracing, { access_log: [log] });
      const { web } = await serve(t, start, { web: listener }, { clusters });
      const lines = [`traceparent: 00-${TRACE}-${PARENT}-01`, 'tracestate: a=b', 'x-tenant: t'];
      const { headers } = await ask(web, '/a?q', lines);

      const span = await receiver.first('spans', ({ kind }) => kind === 'client');
      t.is(headers.traceparent, `00-${TRACE}-${span.spanId}-01`);
      t.true(Math.abs(span.start / 1e6 - Date.now()) < 3_600_000 && span.end >= span.start);
      t.like(span, {
        name: 'web:80/*',
        traceId: TRACE,
        parentId: PARENT,
        state: 'a=b',
        failed: false,
        resource: { 'service.name': 'shop' },
        headers: { host: 'otel', token: 'k' },
      });
      t.like(span.attributes, {
        node_id: 'n',
        component: 'proxy',
        'guid:x-request-id': headers['x-request-id'],
        'http.url': 'http://h/a?q',
        'http.method': 'GET',
        'http.protocol': 'HTTP/1.1',
        'http.status_code': '200',
        'peer.address': '127.0.0.1',
        upstream_cluster: 'app',
        downstream_cluster: '-',
        user_agent: '-',
        request_size: '0',
        response_flags: '-',
        fixed: '100%',
        home: process.env.PATH,
        unset: 'd',
        tenant: 't',
        usual: 'u',
        absent: undefined,
        made: 'GET 200',
      });
      t.like(await receiver.first('records'), {
        body: `/a?q ${TRACE}`,
        traceId: TRACE,
        attributes: { code: '200', none: '-' },
        resource: { log_name: 'l', node_name: 'n', cluster_name: 'c' },
        headers: { host: 'otel', token: 'k' },
      });
    });
  }

  test('Zipkin gets spans, and servers get B3', async (t) => {
    const spans = [];
    const { port } = await startOrigin(t, async (request, response) => {
      if (request.url === '/api/v2/spans') spans.push(...(await json(request)));
      response.writeHead(202).end();
    });
    const zipkin = provider('ZipkinConfig', {
      collector_cluster: 'zipkin',
      collector_endpoint: '/api/v2/spans',
      collector_endpoint_version: 'HTTP_JSON',
      shared_span_context: false,
    });
    const listeners = { web: traced('INBOUND', { provider: zipkin }) };
    const { web } = await serve(t, start, listeners, { clusters: [cluster('zipkin', [port])] });
    const traceId = TRACE.slice(16);
    const { headers } = await ask(web, '/', [`x-b3-traceid: ${traceId}`, `x-b3-spanid: ${PARENT}`]);
    t.like(headers, { 'x-b3-traceid': traceId, 'x-b3-parentspanid': PARENT, 'x-b3-sampled': '1' });
    await until(() => spans.length > 0);
    t.like(spans[0], {
      traceId,
      id: headers['x-b3-spanid'],
      parentId: PARENT,
      kind: 'SERVER',
      name: 'web:80/*',
      localEndpoint: { serviceName: 'c' },
      tags: { 'http.status_code': '200', upstream_cluster: 'app' },
    });
  });
}

export function traceCases(test, start) {
  headerCases(test, start);
  exportCases(test, start);
}
