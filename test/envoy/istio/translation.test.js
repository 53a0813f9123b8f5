// From the filters that istiod sends to ours.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { at, cluster, httpFilter, manager, tcpProxy } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';

const filterOf = (name, type, value) => ({
  name,
  typed_config: {
    '@type': 'type.googleapis.com/udpa.type.v1.TypedStruct',
    type_url: `type.googleapis.com/${type}`,
    value,
  },
});
const stats = (value = {}) => filterOf('istio.stats', 'stats.PluginConfig', value);
const httpExchange = (value) => filterOf('mx', 'io.istio.http.peer_metadata.Config', value);
const TCP_EXCHANGE = filterOf('mx', 'envoy.tcp.metadataexchange.config.MetadataExchange', {
  protocol: 'istio-peer-exchange',
  enable_discovery: true,
});

const node = {
  id: 'sidecar~web',
  locality: { region: 'west' },
  metadata: {
    NAME: 'web-1',
    WORKLOAD_NAME: 'web',
    OWNER: 'kubernetes://apis/batch/v1/namespaces/shop/cronjobs/web',
    ISTIO_VERSION: '1.30.1',
    LABELS: { app: 'web', role: 'spare', private: 'yes' },
  },
};
const workload = {
  id: 'sidecar~web',
  name: 'web-1',
  workload: 'web',
  type: 'cronjob',
  region: 'west',
  labels: ['app=web'],
};

async function load(t, filters, { app = cluster('app', [81]), ...more } = {}) {
  const listeners = [{ name: 'in', address: at(0), filter_chains: [{ filters }] }];
  const bootstrap = { node, static_resources: { listeners, clusters: [app] }, ...more };
  const file = scratchFile(t, JSON.stringify(bootstrap), 'envoy.json');
  const { resources, problems, notices } = await loadChecked([file], 'whole');
  const specOf = (kind) => resources.find((one) => one.kind === kind).spec;
  const kindOf = (key) => specOf('listener').filters.find((one) => one[key])[key];
  return { specOf, kindOf, problems, notices };
}

test("an HTTP chain's filters become the listener's, with the node's own metadata", async (t) => {
  const filters = [
    httpExchange({
      upstream_discovery: [{ istio_headers: {} }, { workload_discovery: {} }],
      upstream_propagation: [{ istio_headers: { skip_external_clusters: true } }, { baggage: {} }],
      additional_labels: ['role'],
    }),
    httpFilter('grpc_stats', 'FilterConfig', {
      emit_filter_state: true,
      stats_for_all_methods: false,
    }),
    stats({ disable_host_header_fallback: true, tcp_reporting_duration: '2s' }),
  ];
  const histogram_bucket_settings = [
    { match: { prefix: 'istiocustom.istio_request_d' }, buckets: [20, 10] },
    { match: { prefix: 'cluster' }, buckets: [1] },
  ];
  const { kindOf, problems } = await load(
    t,
    [TCP_EXCHANGE, manager({ filters, route_config: {} })],
    {
      stats_config: { histogram_bucket_settings },
    },
  );
  t.deepEqual(problems, []);
  t.deepEqual(kindOf('istioTcpExchange'), { workload, protocol: 'istio-peer-exchange' });
  t.deepEqual(kindOf('istioHttpExchange'), {
    workload: { ...workload, labels: ['app=web', 'role=spare'] },
    fromServer: ['headers'],
    toServer: ['headers', 'baggage'],
    skipExternalClusters: true,
    additionalLabels: ['role'],
  });
  t.deepEqual(kindOf('istioStats'), {
    workload,
    istioVersion: '1.30.1',
    noHostFallback: true,
    countMessages: true,
    reportAfter: 2000,
    buckets: [{ metric: 'request_duration_milliseconds', bounds: [10, 20] }],
  });
});

test('the metadata of a cluster and of its endpoints become labels', async (t) => {
  const services = [{ host: 'db.shop.svc', name: 'db', namespace: 'shop' }];
  const metadata = { filter_metadata: { istio: { services, external: true } } };
  const app = cluster('app', [81], { metadata, filters: [TCP_EXCHANGE] });
  const [endpoint] = app.load_assignment.endpoints[0].lb_endpoints;
  endpoint.metadata = { filter_metadata: { istio: { workload: 'db;shop;db;v1;east' } } };
  const { specOf } = await load(t, [tcpProxy('app')], { app });
  t.like(specOf('cluster'), {
    labels: [
      'istio.host=db.shop.svc',
      'istio.name=db',
      'istio.namespace=shop',
      'istio.external=true',
    ],
    filters: [{ istioTcpExchange: { workload } }],
  });
  t.deepEqual(specOf('server').labels, ['istio.workload=db;shop;db;v1;east']);
});

test('an expression that Istio would pass over holds up no listener, and is named', async (t) => {
  const { kindOf, problems, notices } = await load(t, [
    stats({
      metrics: [{ dimensions: { good: 'xds.node.id', bad: 'a |' } }, { drop: true }],
      definitions: [{ name: 'requests_total', value: '1' }],
    }),
    tcpProxy('app'),
  ]);
  t.deepEqual(problems, []);
  t.regex(notices.join('\n'), /the expression "a \|" of istio.stats, as it is not valid CEL/);
  const { overrides, definitions, node: described } = kindOf('istioStats');
  t.deepEqual(overrides, [{ remove: ['bad'], set: [{ name: 'good', value: 'xds.node.id' }] }]);
  t.is(definitions, undefined);
  t.deepEqual(JSON.parse(described), node);
});

test("a waypoint's reporter is refused", async (t) => {
  const { problems } = await load(t, [stats({ reporter: 'SERVER_GATEWAY' }), tcpProxy('app')]);
  t.regex(problems.join(), /typed_config\.reporter: is supported only as UNSPECIFIED/);
});
