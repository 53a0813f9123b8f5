// Istio's task on policy enforcement: Envoy's local rate limit, put in by an EnvoyFilter.
import { VERSIONS, resource, spread, toVersion, webRoutes } from '../rig/resources.js';
import { scenario } from '../rig/scenario.js';

const FILTER = 'envoy.filters.http.local_ratelimit';
const EVERY_REQUEST = {
  runtime_key: 'limit',
  default_value: { numerator: 100, denominator: 'HUNDRED' },
};
const FOUR_AN_HOUR = {
  token_bucket: { max_tokens: 4, tokens_per_fill: 4, fill_interval: '3600s' },
  filter_enabled: EVERY_REQUEST,
  filter_enforced: EVERY_REQUEST,
  response_headers_to_add: [
    { append: false, header: { key: 'x-local-rate-limit', value: 'true' } },
  ],
};

const limit = (fields) => ({
  '@type': 'type.googleapis.com/udpa.type.v1.TypedStruct',
  type_url: 'type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit',
  value: { stat_prefix: 'limit', ...fields },
});

const insertFilter = (fields) => ({
  applyTo: 'HTTP_FILTER',
  match: { context: 'SIDECAR_INBOUND' },
  patch: { operation: 'INSERT_BEFORE', value: { name: FILTER, typed_config: limit(fields) } },
});

const patches = (...configPatches) => [
  VERSIONS,
  webRoutes({ route: [toVersion('v1')] }),
  resource('EnvoyFilter', 'limit', { workloadSelector: { labels: { app: 'web' } }, configPatches }),
];

scenario('rate-limit: a pod serves what its bucket holds', async (t, { mesh, client }) => {
  await mesh.apply(t, patches(insertFilter(FOUR_AN_HOUR)));
  t.deepEqual(await spread(client, 6), { 'web-v1': 4, 429: 2 });
  t.like(await client.request('http://web/'), {
    body: 'local_rate_limited',
    headers: { 'x-local-rate-limit': 'true' },
  });
});

scenario('rate-limit: a bucket belongs to one route', async (t, { mesh, client }) => {
  await mesh.apply(
    t,
    patches(insertFilter({}), {
      applyTo: 'HTTP_ROUTE',
      match: {
        context: 'SIDECAR_INBOUND',
        routeConfiguration: { vhost: { name: 'inbound|http|80' } },
      },
      patch: {
        operation: 'MERGE',
        value: { typed_per_filter_config: { [FILTER]: limit(FOUR_AN_HOUR) } },
      },
    }),
  );
  t.deepEqual(await spread(client, 6), { 'web-v1': 4, 429: 2 });
  t.deepEqual(await spread(client, 6, 'http://web:8081/'), { 'web-v1': 6 });
});
