// The TCP proxy, and the network filters that limit and authorize connections.
import http from 'node:http';
import http2 from 'node:http2';
import { typed } from '#support/envoy.js';
import { fieldsOf } from '../client.js';
import { grpcService, OWN_CALLS } from '../filter-draws.js';
import { clientTls, pki, serverSocket } from '../tls-draws.js';

const network = (name, type, fields) => ({
  name,
  typed_config: typed(`filters.network.${name}.v3.${type}`, { stat_prefix: name, ...fields }),
});

/** It answers what comes through a tunnel with the request that has opened it. */
function tunnelServer() {
  return http.createServer().on('connect', ({ url, rawHeaders }, socket) => {
    const text = JSON.stringify([url, fieldsOf(rawHeaders)]);
    socket.on('error', () => {}).write('HTTP/1.1 200 OK\r\n\r\n');
    socket.once('data', () =>
      socket.end(`HTTP/1.1 200 OK\r\ncontent-length: ${text.length}\r\n\r\n${text}`),
    );
  });
}

/** The same for a tunnel that is a POST over HTTP/2. */
function postServer() {
  return http2.createServer().on('stream', (stream, headers) => {
    const text = JSON.stringify([':method', ':authority', ':path'].map((name) => headers[name]));
    stream.on('error', () => {}).respond({ ':status': 200 });
    stream.once('data', () =>
      stream.end(`HTTP/1.1 200 OK\r\ncontent-length: ${text.length}\r\n\r\n${text}`),
    );
  });
}

function proxy(random, world) {
  const weighted = { clusters: [{ name: world.name('app'), weight: random.pick([1, 100]) }] };
  const target = random.pick([
    { cluster: world.name('app') },
    { cluster: world.name('app') },
    { cluster: world.name('missing') },
    { weighted_clusters: weighted },
    {
      cluster: world.name('tunnel'),
      tunneling_config: { hostname: random.pick(['far.test:443', '[::1]:80']) },
    },
    {
      cluster: world.name('posts'),
      tunneling_config: {
        hostname: 'far.test:80',
        use_post: true,
        ...random.fields({ post_path: '/tunnel' }),
      },
    },
  ]);
  const more = random.fields({
    idle_timeout: ['0s', '60s'],
    max_connect_attempts: [1, 3],
    hash_policy: () => [{ source_ip: {} }],
    max_downstream_connection_duration: '60s',
  });
  return network('tcp_proxy', 'TcpProxy', { ...target, ...more });
}

function guards(random, world) {
  const enabled = () =>
    random.fields({
      runtime_enabled: () => ({ default_value: random.chance(), runtime_key: 'not.set' }),
    });
  const token_bucket = {
    max_tokens: random.pick([0, 1, 3]),
    fill_interval: '3600s',
    ...random.fields({ tokens_per_fill: 2 }),
  };
  const absent = {
    filter: 'envoy.filters.network.rbac',
    path: [{ key: 'istio_ext_authz_shadow_effective_policy_id' }],
    value: { present_match: true },
  };
  const grpc_service = { envoy_grpc: { cluster_name: world.name('judge') }, timeout: '8s' };
  return random.some(
    [
      network('connection_limit', 'ConnectionLimit', {
        max_connections: 100,
        ...enabled(),
        ...random.fields({ delay: '0s' }),
      }),
      network('local_ratelimit', 'LocalRateLimit', {
        token_bucket,
        ...enabled(),
        ...random.fields({ share_key: world.name('shared') }),
      }),
      network('ext_authz', 'ExtAuthz', {
        grpc_service,
        ...random.fields({
          filter_enabled_metadata: () => ({ ...absent, invert: random.chance() }),
        }),
        ...random.fields(
          { failure_mode_allow: true, include_peer_certificate: true, include_tls_session: true },
          0.5,
        ),
      }),
    ],
    0.4,
  );
}

function forgetChecks({ responses = [] }) {
  for (const response of responses)
    response.attempts = response.attempts.filter(({ server }) => server !== 'judge');
}

export async function make(random, world) {
  const identities = await pki();
  const isSecure = random.chance(0.3);
  const verdicts = random.list(4, 4, () =>
    random.pick([{ status: {} }, { status: {} }, { status: { code: 7 } }, 14]),
  );
  const judge = grpcService(
    world,
    'judge',
    ['auth.v3.CheckRequest', 'auth.v3.CheckResponse'],
    ({ attributes }) => {
      delete attributes.source.address.socket_address.port_value;
      // Pillion has a server name in lower case.
      if (attributes.tls_session?.sni)
        attributes.tls_session.sni = attributes.tls_session.sni.toLowerCase();
      return verdicts.shift();
    },
  );
  world.serve('tunnel', tunnelServer());
  world.serve('posts', postServer());
  const chain = {
    filters: [...guards(random, world), proxy(random, world)],
    transport_socket: isSecure ? serverSocket(identities) : undefined,
  };
  const leadsNowhere = chain.filters.at(-1).typed_config.cluster === world.name('missing');
  return {
    listener: { filter_chains: [chain] },
    clusters: [
      world.cluster('app'),
      world.cluster('tunnel'),
      world.cluster('posts', { http2_protocol_options: {} }),
      judge,
    ],
    requests: random.list(4, 4, () => ({
      tls: isSecure ? clientTls(random, identities, ['named', 'bare', undefined]) : undefined,
    })),
    stated: [OWN_CALLS, ...(leadsNowhere ? [{ row: 'Authorization', mask: forgetChecks }] : [])],
  };
}
