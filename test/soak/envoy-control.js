// The control plane of the front sidecar: Envoy's resources, over state-of-the-world xDS.
import grpc from '@grpc/grpc-js';
import { adsService } from '#sidecar/model/ads.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { ADS, assignment, listener, manager, typed } from '#support/envoy.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';

const VERSIONS_PER_CLUSTER = 6;
const HTTP2 = {
  'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
    'upstreams.http.v3.HttpProtocolOptions',
    { explicit_http_config: { http2_protocol_options: {} } },
  ),
};

const header = (key, value) => ({
  header: { key, value },
  append_action: 'OVERWRITE_IF_EXISTS_OR_ADD',
});

/** All lead to the main sidecar. A cluster comes before the routes name it, and goes after. */
function resourcesOf(ports, version) {
  const generation = Math.floor(version / VERSIONS_PER_CLUSTER) + 1;
  const generations = [generation - 1, generation, generation + 1];
  const clusters = generations.flatMap((number) =>
    ['h1', 'h2'].map((kind) => ({
      name: `${kind}-${number}`,
      type: 'EDS',
      eds_cluster_config: { eds_config: ADS },
      connect_timeout: '30s',
      lb_policy: version % 8 < 4 ? 'ROUND_ROBIN' : 'LEAST_REQUEST',
      ...(kind === 'h2' && { typed_extension_protocol_options: HTTP2 }),
    })),
  );
  const endpoints = clusters.map(({ name }) => assignment(name, [ports.plain]));
  for (const one of endpoints) one.endpoints[0].lb_endpoints[0].load_balancing_weight = version;
  const route = (prefix, kind) => ({
    match: { prefix },
    route: { cluster: `${kind}-${generation}`, timeout: '0s' },
  });
  const host = {
    name: 'all',
    domains: ['*'],
    routes: [route('/soak.Echo/', 'h2'), route('/h2', 'h2'), route('/', 'h1')],
    response_headers_to_add: [header('x-front-version', String(version))],
  };
  const filter = manager({
    rds: { route_config_name: 'front', config_source: ADS },
    upgrade_configs: [{ upgrade_type: 'websocket' }],
    stream_idle_timeout: `${300 + (version % 3)}s`,
  });
  return {
    clusters,
    endpoints,
    listeners: [listener('front', ports.front, filter)],
    routes: [{ name: 'front', virtual_hosts: [host] }],
  };
}

export class EnvoyControl {
  version = 0;
  nonces = 0;
  /** For each open stream, the names that it has asked for, by type. */
  streams = new Map();

  constructor(ports, judge) {
    Object.assign(this, { ports, judge });
  }

  async start() {
    this.server = new grpc.Server();
    this.server.addService(adsService, { sotw: (call) => this.serve(call) });
    await bindServer(this.server, `127.0.0.1:${this.ports.envoyControl}`);
  }

  stop() {
    this.server.forceShutdown();
    this.streams.clear();
  }

  publish(version) {
    this.version = version;
    this.resources = resourcesOf(this.ports, version);
    for (const [call, asked] of this.streams)
      for (const kind of Object.keys(ENVOY_TYPES)) if (asked.has(kind)) this.respond(call, kind);
  }

  serve(call) {
    const asked = new Map();
    this.streams.set(call, asked);
    call.on('cancelled', () => this.streams.delete(call));
    call.on('data', ({ typeUrl, resourceNames, errorDetail }) => {
      if (errorDetail) this.judge.fault('recovery', `a NACK: ${errorDetail.message}`);
      const kind = Object.keys(ENVOY_TYPES).find((one) => ENVOY_TYPES[one] === typeUrl);
      const names = resourceNames.toSorted().join();
      if (asked.get(kind) === names) return;
      asked.set(kind, names);
      this.respond(call, kind);
    });
  }

  respond(call, kind) {
    const typeUrl = ENVOY_TYPES[kind];
    const resources = this.resources[kind].map((json) => ({
      type_url: typeUrl,
      value: encodeEnvoy(typeUrl, json),
    }));
    const nonce = String(++this.nonces);
    call.write({ typeUrl, nonce, versionInfo: String(this.version), resources });
  }
}
