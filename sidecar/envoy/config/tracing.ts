// The tracing of Envoy's connection manager. It changes no traffic, so what is lacking here is only noted.
import type { Collector, Filter, RequestTracing } from '../../model/generated/types.js';
import {
  customTagsOf,
  fixed,
  grpcCollector,
  httpCollector,
  nodeOf,
  noteAt,
  resourceOf,
} from './collectors.js';
import type { Part } from './part.js';
import { nameOf, valueOf, type Site } from './site.js';

function openTelemetry(config: Part, site: Site): RequestTracing | undefined {
  const collector =
    httpCollector(config.part('http_service')) ?? grpcCollector(config.part('grpc_service'), site);
  if (collector === undefined) return undefined;
  if (config.has('sampler')) noteAt(config, "sampler; the manager's percentages apply");
  const resource = resourceOf(config, [
    ['service.name', config.text('service_name') ?? 'unknown_service:envoy'],
    ['telemetry.sdk.name', 'pillion'],
  ]);
  return { collector: { ...collector, resource } };
}

function zipkin(config: Part, site: Site): RequestTracing {
  const target: Collector = httpCollector(config.part('collector_service')) ?? {
    cluster: nameOf(config.text('collector_cluster') ?? ''),
    authority: config.text('collector_hostname'),
    path: config.text('collector_endpoint'),
  };
  if (config.flag('shared_span_context') !== false)
    noteAt(config, 'shared_span_context; each side has a span of its own');
  const resource = [{ name: 'service.name', value: nodeOf(site).cluster }];
  const alsoW3c = config.text('trace_context_option') === 'USE_B3_WITH_W3C_PROPAGATION';
  return {
    collector: { ...target, protocol: 'zipkin', resource },
    propagators: alsoW3c ? ['b3multi', 'tracecontext'] : ['b3multi'],
    shortTraceIds: config.flag('trace_id_128bit') ? undefined : true,
  };
}

function tracerOf(config: Part | undefined, site: Site): RequestTracing | undefined {
  if (config?.type === 'config.trace.OpenTelemetryConfig') return openTelemetry(config, site);
  return config?.type === 'config.trace.ZipkinConfig' ? zipkin(config, site) : undefined;
}

/** Nothing of it is needed where no span is sent. */
function spansOf(tracing: Part, site: Site): RequestTracing {
  const provider = tracing.part('provider');
  if (provider === undefined) return {};
  const tracer = tracerOf(provider.part('typed_config'), site);
  if (tracer === undefined) {
    const name = provider.text('name');
    noteAt(provider, `${name} gets no spans, and its trace context passes through unchanged`);
    return {};
  }
  for (const key of ['verbose', 'operation', 'upstream_operation'])
    if (tracing.has(key)) noteAt(tracing, key);
  const { id = '', locality } = nodeOf(site);
  const ofNode = [fixed('node_id', id), fixed('zone', locality?.zone ?? '')];
  return {
    ...tracer,
    attributes: [...ofNode.filter(({ format }) => format !== ''), ...customTagsOf(tracing)],
    noPropagation: tracing.flag('no_context_propagation'),
    attemptSpans: tracing.flag('spawn_upstream_span'),
    maxPathLength: tracing.number('max_path_tag_length') || undefined,
  };
}

function idUseOf(extension: Part | undefined): RequestTracing {
  const config = extension?.part('typed_config');
  if (config === undefined) return {};
  if (config.type !== 'request_id.uuid.UuidRequestIdConfig') config.unsupported();
  return {
    ignoreRequestId: config.flag('use_request_id_for_trace_sampling') === false || undefined,
    keepRequestId: config.flag('pack_trace_reason') === false || undefined,
  };
}

export function tracingOf(manager: Part, site: Site): Filter | undefined {
  const idUse = idUseOf(manager.part('request_id_extension'));
  const tracing = manager.part('tracing');
  if (tracing === undefined) return undefined;
  const requestTracing = {
    ...idUse,
    ...spansOf(tracing, site),
    percent: valueOf(tracing.part('random_sampling')),
    clientPercent: valueOf(tracing.part('client_sampling')),
    overallPercent: valueOf(tracing.part('overall_sampling')),
  };
  tracing.skip();
  return { requestTracing };
}
