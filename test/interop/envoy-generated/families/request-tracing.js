// Which requests are traced, the context that is passed on, and the spans' names and custom tags.
import http from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as pause } from 'node:timers/promises';
import { typed } from '#support/envoy.js';
import { provider } from '#support/envoy-cases/traces.js';
import { BOTH, headerLines, listenerOf, toApp } from '../http-draws.js';

const TRACE = '1'.repeat(32);
const PARENT = '2'.repeat(16);
const CONTEXTS = [
  [],
  [],
  [
    ['traceparent', `00-${TRACE}-${PARENT}-01`],
    ['tracestate', 'a=1'],
  ],
  [['traceparent', `00-${TRACE}-${PARENT}-00`]],
  [
    ['x-b3-traceid', TRACE],
    ['x-b3-spanid', PARENT],
    ['x-b3-sampled', '1'],
  ],
  [
    ['x-b3-traceid', TRACE.slice(16)],
    ['x-b3-spanid', PARENT],
    ['x-b3-sampled', '0'],
  ],
];
const SENT = {
  'x-request-id': [
    '00000000-0000-4000-8000-000000000000',
    '00000000-0000-9000-8000-000000000000',
    'mine',
  ],
  'x-client-trace-id': ['client'],
  'x-a': ['sent'],
};
const TAGS = [
  { tag: 'own.literal', literal: { value: '100%' } },
  { tag: 'own.header', request_header: { name: 'x-a' } },
  { tag: 'own.header_or', request_header: { name: 'X-A', default_value: 'usual' } },
  { tag: 'own.environment', environment: { name: 'NOT_SET', default_value: 'usual' } },
  { tag: 'own.format', value: '%PROTOCOL% %REQ(x-a)%' },
  {
    tag: 'own.metadata',
    metadata: {
      kind: { request: {} },
      metadata_key: { key: 'n', path: [{ key: 'k' }] },
      default_value: 'usual',
    },
  },
];
const COMPARED_TAGS = /^(own\.|http\.(url|method|status_code)$|upstream_cluster$|response_flags$)/;
const LOOKS = 60;

/** Envoy sends a span at once. */
const RUNTIME = {
  layers: [{ name: 'static', static_layer: { 'tracing.zipkin.min_flush_spans': 1 } }],
};

/** Ids that a proxy has drawn become their lengths. */
function withoutIds(text) {
  return text.replace(/\b[0-9a-f]{16,32}\b/g, (id) =>
    /^(1+|2+)$/.test(id) ? id : `(${id.length} digits)`,
  );
}

/** Envoy writes the field even where there is no state, which means the same. */
function forgetEmptyState({ headers }) {
  if (headers.tracestate === '') delete headers.tracestate;
}

function forgetSampledFlag({ driven = [] }) {
  for (const { headers } of driven.flatMap(({ attempts = [] }) => attempts))
    if (headers.traceparent?.includes(TRACE))
      headers.traceparent = headers.traceparent.slice(0, -2);
}

/** Only of the requests whose caller has decided to sample. */
function forgetClearedFlag({ driven = [] }, requests) {
  const isSampled = ([name, value]) => name === 'traceparent' && value.endsWith('-01');
  forgetSampledFlag({ driven: driven.filter((_, at) => requests[at]?.headers.some(isSampled)) });
}

function statedOf({ spawn_upstream_span, provider: chosen }, requests) {
  if (spawn_upstream_span) return [{ row: 'Tracing', mask: forgetSampledFlag }];
  if (chosen?.typed_config.http_service === undefined) return [];
  return [{ row: 'Tracing', mask: (observation) => forgetClearedFlag(observation, requests) }];
}

function tracer(random, world) {
  const cluster = world.name('collector');
  const zipkin = provider('ZipkinConfig', {
    collector_cluster: cluster,
    collector_endpoint: '/zipkin',
    collector_endpoint_version: 'HTTP_JSON',
    shared_span_context: false,
    ...random.fields({
      collector_hostname: 'spans.test',
      trace_id_128bit: true,
      trace_context_option: ['USE_B3', 'USE_B3_WITH_W3C_PROPAGATION'],
    }),
  });
  const http_service = { http_uri: { uri: 'spans.test/v1/traces', cluster, timeout: '5s' } };
  const otlp = provider('OpenTelemetryConfig', {
    http_service,
    ...random.fields({ service_name: 'shop' }),
  });
  return random.pick([zipkin, zipkin, otlp, undefined]);
}

function collectorOf(spans) {
  return http.createServer(async (request, response) => {
    const batch = request.url === '/zipkin' ? await json(request).catch(() => []) : [];
    // Pillion also has a span for each filter, which has no kind.
    for (const { kind, name, tags = {} } of batch.filter((span) => span.kind !== undefined)) {
      const compared = Object.entries(tags).filter(([key]) => COMPARED_TAGS.test(key));
      if ('http.url' in tags)
        spans.push({ host: request.headers.host, kind, name, tags: Object.fromEntries(compared) });
    }
    request.resume();
    response.writeHead(202).end();
  });
}

export function make(random, world) {
  const spans = [];
  world.serve('collector', collectorOf(spans));
  const share = () => ({ value: random.pick([0, 100, 100]) });
  const tracing = {
    provider: tracer(random, world),
    custom_tags: random.some(TAGS),
    ...random.fields({
      client_sampling: share,
      random_sampling: share,
      overall_sampling: share,
      max_path_tag_length: [4, 1000],
      spawn_upstream_span: BOTH,
    }),
    ...random.fields({ no_context_propagation: true }, 0.1),
  };
  const ids = {
    typed_config: typed(
      'request_id.uuid.v3.UuidRequestIdConfig',
      random.fields({ pack_trace_reason: BOTH, use_request_id_for_trace_sampling: BOTH }, 0.6),
    ),
  };
  const decorator = random.maybe(() => ({
    operation: 'named',
    ...random.fields({ propagate: BOTH }),
  }));
  const requests = random.list(4, 4, (index) => ({
    path: `/${index}/long?q`,
    headers: [...random.pick(CONTEXTS), ...headerLines(random, SENT, 0.4)],
  }));
  return {
    bootstrap: { layered_runtime: RUNTIME },
    listener: {
      ...listenerOf([toApp(world, {}, { decorator })], {
        tracing,
        ...random.fields({ request_id_extension: ids }),
      }),
      ...random.fields({ traffic_direction: ['INBOUND', 'OUTBOUND'] }, 0.7),
    },
    clusters: [world.cluster('app'), world.cluster('collector')],
    stated: statedOf(tracing, requests),
    async drive({ send }) {
      const responses = [];
      for (const request of requests) responses.push(await send(request));
      const sampled = responses.filter(
        ({ attempts }) => attempts[0]?.headers['x-b3-sampled'] === '1',
      );
      const isReported =
        tracing.provider?.typed_config.collector_endpoint && !tracing.no_context_propagation;
      for (let look = 0; isReported && look < LOOKS && spans.length < sampled.length; look++)
        await pause(50);
      responses.flatMap(({ attempts }) => attempts).forEach(forgetEmptyState);
      const sorted = spans.toSorted((a, b) =>
        (a.tags['http.url'] + a.kind).localeCompare(b.tags['http.url'] + b.kind),
      );
      return JSON.parse(withoutIds(JSON.stringify([...responses, ...(isReported ? sorted : [])])));
    },
  };
}
