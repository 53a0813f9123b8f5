// What collectors and standard streams get: OTLP records, spans by each way, and the logs of connections.
import { setTimeout as pause } from 'node:timers/promises';
import { tcpProxy, typed } from '#support/envoy.js';
import { provider } from '#support/envoy-cases/traces.js';
import { OtlpReceiver } from '#support/otlp.js';
import { BOTH, listenerOf, toApp } from '../http-draws.js';

export const weight = 0.5;
/** Its cases wait for batches to leave. */
export const concurrency = 64;

const PATIENCE = 15_000;
const OPERATORS =
  `RESPONSE_FLAGS DOWNSTREAM_LOCAL_ADDRESS DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT REQUESTED_SERVER_NAME
  DOWNSTREAM_TLS_VERSION`.split(/\s+/);
const OF_SESSIONS = [
  'UPSTREAM_HOST',
  'UPSTREAM_CLUSTER',
  'BYTES_RECEIVED',
  'PROTOCOL',
  'RESPONSE_CODE',
];
const OF_REQUESTS = ['REQ(:PATH)', 'REQ(x-none)', 'RESPONSE_CODE', 'UPSTREAM_CLUSTER'];
const RUNTIME = {
  layers: [
    {
      name: 'static',
      static_layer: {
        'tracing.zipkin.min_flush_spans': 1,
        'tracing.opentelemetry.min_flush_spans': 1,
      },
    },
  ],
};

const formatOf = (random, operators) =>
  random.list(1, 4, () => `%${random.pick(operators)}%`).join('|');
const pair = (key, string_value) => ({ key, value: { string_value } });
const ownOf = (values) =>
  Object.fromEntries(
    Object.entries(values).filter(([key]) => /^own\.|_name$|^service\.name$/.test(key)),
  );

const detector = (name, type, fields) => ({
  name,
  typed_config: typed(`tracers.opentelemetry.resource_detectors.v3.${type}`, fields),
});
const DETECTORS = [
  detector('static', 'StaticConfigResourceDetectorConfig', { attributes: { 'own.place': 'here' } }),
  detector('environment', 'EnvironmentResourceDetectorConfig'),
];

async function awaited(read) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await pause(50))
    if (read() !== undefined) break;
  return read() ?? 'nothing';
}

function httpService(random, world, path) {
  return {
    http_uri: { uri: `otel.test${path}`, cluster: world.name('http'), timeout: '5s' },
    ...random.fields({ request_headers_to_add: () => [{ header: { key: 'token', value: 'k' } }] }),
  };
}

function grpcService(random, world) {
  const google_grpc = { target_uri: `${world.host}:${world.port('grpc')}`, stat_prefix: 'otel' };
  const envoy_grpc = { cluster_name: world.name('grpc'), authority: 'otel.test' };
  return {
    ...random.pick([{ envoy_grpc }, { envoy_grpc }, { google_grpc }]),
    ...random.fields({ initial_metadata: () => [{ key: 'token', value: 'k' }], timeout: '5s' }),
  };
}

function records(random, world, receiver) {
  const batching = random.fields(
    { buffer_flush_interval: '0.05s', buffer_size_bytes: [0, 100] },
    0.8,
  );
  const grpc_service = grpcService(random, world);
  const own = { log_name: 'own', ...batching };
  const typed_config = typed('access_loggers.open_telemetry.v3.OpenTelemetryAccessLogConfig', {
    ...random.pick([
      { ...own, http_service: httpService(random, world, '/v1/logs') },
      { ...own, grpc_service },
      { common_config: { ...own, grpc_service, transport_api_version: 'V3' } },
    ]),
    ...random.fields(
      {
        body: () => ({ string_value: formatOf(random, OF_REQUESTS) }),
        attributes: () => ({ values: [pair('own.format', formatOf(random, OF_REQUESTS))] }),
        resource_attributes: { values: [pair('own.team', 'shop')] },
        disable_builtin_labels: true,
        resource_detectors: () => DETECTORS,
        custom_tags: () => [{ tag: 'own.tag', literal: { value: 'fixed' } }],
      },
      0.6,
    ),
  });
  return {
    listener: listenerOf([toApp(world)], { access_log: [{ name: 'otlp', typed_config }] }),
    async read() {
      const {
        body,
        attributes = {},
        resource = {},
        headers,
      } = await awaited(() => receiver.records[0]);
      return {
        body,
        attributes: ownOf(attributes),
        resource: ownOf(resource),
        host: headers?.host,
        token: headers?.token,
      };
    },
  };
}

function spans(random, world, receiver) {
  const sampler = {
    name: 'all',
    typed_config: typed('tracers.opentelemetry.samplers.v3.AlwaysOnSamplerConfig'),
  };
  const tracer = provider('OpenTelemetryConfig', {
    ...random.pick([
      { grpc_service: grpcService(random, world) },
      { http_service: httpService(random, world, '/v1/traces') },
    ]),
    ...random.fields(
      {
        service_name: 'shop',
        resource_detectors: () => random.some(DETECTORS, 0.7),
        max_cache_size: 100,
        sampler,
      },
      0.5,
    ),
  });
  return {
    listener: listenerOf([toApp(world)], { tracing: { provider: tracer } }),
    async read() {
      const isRoot = ({ attributes }) => 'http.url' in attributes;
      const {
        name,
        kind,
        resource = {},
        headers,
      } = await awaited(() => receiver.spans.find(isRoot));
      return { name, kind, resource: ownOf(resource), host: headers?.host, token: headers?.token };
    },
  };
}

function zipkinSpans(random, world) {
  const posts = [];
  const take = ({ url, headers }, response, { body }) => {
    const { kind, name } = JSON.parse(body).find(({ tags }) => tags?.['http.url']) ?? {};
    posts.push({ url, host: headers.host, token: headers.token, kind, name });
    response.writeHead(202).end();
  };
  world.origin('zipkin', take, { ignore: () => true });
  const collector_service = httpService(random, world, '/api/v2/spans');
  collector_service.http_uri.cluster = world.name('zipkin');
  collector_service.http_uri.uri = random.pick([
    'http://otel.test/spans',
    'http://otel.test:81/api/v2/spans',
  ]);
  const tracer = provider('ZipkinConfig', {
    collector_service,
    collector_endpoint_version: 'HTTP_JSON',
    ...random.fields({ shared_span_context: BOTH }),
  });
  return {
    listener: listenerOf([toApp(world)], { tracing: { provider: tracer } }),
    clusters: [world.cluster('zipkin')],
    read: () => awaited(() => posts[0]),
  };
}

function lines(random, world) {
  const mark = `${world.name('line')} `;
  const logOf = (operators) => {
    const log_format = {
      text_format_source: { inline_string: `${mark}${formatOf(random, operators)}\n` },
    };
    const type = random.pick(['Stdout', 'Stderr']);
    return [
      {
        name: 'log',
        typed_config: typed(`access_loggers.stream.v3.${type}AccessLog`, { log_format }),
      },
    ];
  };
  const proxy = tcpProxy(world.name('app'));
  const chain = { filters: [proxy] };
  const listener = { filter_chains: [chain] };
  if (random.chance()) proxy.typed_config.access_log = logOf([...OPERATORS, ...OF_SESSIONS]);
  else {
    listener.access_log = logOf(OPERATORS);
    chain.filter_chain_match = random.maybe({ destination_port: 1 });
  }
  const lineIn = (text) =>
    text
      .split('\n')
      .slice(0, -1)
      .find((line) => line.startsWith(mark));
  return { listener, read: (output) => awaited(() => lineIn(output())) };
}

export function make(random, world) {
  const receiver = new OtlpReceiver();
  world.serve('grpc', receiver.grpcServer());
  world.serve('http', receiver.httpServer());
  const kind = [records, records, spans, spans, zipkinSpans, lines, lines][random.int(0, 6)];
  const { listener, clusters = [], read } = kind(random, world, receiver);
  return {
    bootstrap: { layered_runtime: RUNTIME },
    listener,
    clusters: [
      world.cluster('app'),
      world.cluster('grpc', { http2_protocol_options: {} }),
      world.cluster('http'),
      ...clusters,
    ],
    drive: async ({ send, output }) => [(await send({ path: '/a?q' })).status, await read(output)],
  };
}
