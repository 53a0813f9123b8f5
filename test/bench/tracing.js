// Pillion and Envoy with tracing on, each sending OTLP over gRPC to a sink that counts the spans.
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { freePort } from '#support/origin.js';
import { compare } from './compare.js';
import { CONTENDERS } from './contenders.js';
import { LOAD_CORE, startServer } from './processes.js';
import { printTable } from './report.js';

const SINK = fileURLToPath(new URL('span-sink.js', import.meta.url));
const TYPES = 'type.googleapis.com/envoy';

function tracePillion(config, { service, percent, port }) {
  const endpoint = `http://127.0.0.1:${port}`;
  const tracing = { endpoint, protocol: 'grpc', service_name: service, defaults: { percent } };
  config.settings = [{ name: 'global', tracing }];
}

function traceEnvoy({ static_resources: { listeners, clusters } }, { service, percent, port }) {
  const manager = listeners[0].filter_chains[0].filters[0].typed_config;
  // Envoy samples by the request id.
  manager.generate_request_id = true;
  manager.tracing = {
    random_sampling: { value: percent },
    spawn_upstream_span: true,
    provider: {
      name: 'envoy.tracers.opentelemetry',
      typed_config: {
        '@type': `${TYPES}.config.trace.v3.OpenTelemetryConfig`,
        grpc_service: { envoy_grpc: { cluster_name: 'sink' } },
        service_name: service,
      },
    },
  };
  const options = 'extensions.upstreams.http.v3.HttpProtocolOptions';
  const address = { socket_address: { address: '127.0.0.1', port_value: port } };
  clusters.push({
    name: 'sink',
    load_assignment: {
      cluster_name: 'sink',
      endpoints: [{ lb_endpoints: [{ endpoint: { address } }] }],
    },
    typed_extension_protocol_options: {
      [`envoy.${options}`]: {
        '@type': `${TYPES}.${options}`,
        explicit_http_config: { http2_protocol_options: {} },
      },
    },
  });
}

/** Envoy's default is an export for every five spans. Both get batches of the same size. */
const ENVOY_BATCHES = {
  layers: [{ name: 'bench', static_layer: { 'tracing.opentelemetry.min_flush_spans': 512 } }],
};

/** Turns tracing on in a configuration file of either proxy. */
export function withTracing(file, target) {
  const config = JSON.parse(readFileSync(file, 'utf8'));
  const isEnvoy = 'static_resources' in config;
  (isEnvoy ? traceEnvoy : tracePillion)(config, target);
  if (isEnvoy) config.layered_runtime = ENVOY_BATCHES;
  writeFileSync(file, JSON.stringify(config));
}

function traced(contender, percent, port) {
  const name = `${contender.name}, ${percent}%`;
  const command = (setup) => {
    const words = contender.command(setup);
    withTracing(
      words.find((word) => word.endsWith('.json')),
      { service: name, percent, port },
    );
    return words;
  };
  return { ...contender, name, command };
}

export async function startSink() {
  const [spanPort, port] = [await freePort(), await freePort()];
  const sink = await startServer(LOAD_CORE, [process.execPath, SINK, spanPort, port], port);
  return {
    ...sink,
    spanPort,
    counts: async () => (await fetch(`http://127.0.0.1:${port}`)).json(),
  };
}

export async function tracing(percent, options) {
  const sink = await startSink();
  const port = sink.spanPort;
  const [native] = CONTENDERS;
  const envoy = CONTENDERS.find(({ family }) => family === 'envoy');
  const contenders = [native, traced(native, percent, port), traced(envoy, percent, port)];
  await compare(
    { pillion: {}, envoy: '' },
    { ...options, only: undefined },
    { links: [{}, {}], contenders },
  );
  const counts = await sink.counts();
  await sink.stop();
  printTable(
    ['Proxy', 'Spans received'],
    Object.entries(counts).map((row) => row.map(String)),
  );
  const silent = contenders.slice(1).find(({ name, version }) => version && !counts[name]);
  if (silent) throw new Error(`no span came from ${silent.name}`);
}
