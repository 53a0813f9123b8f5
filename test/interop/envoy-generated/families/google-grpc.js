// Filters that call a service by `google_grpc`, beside the same by a cluster.
import http2 from 'node:http2';
import net from 'node:net';
import { httpFilter, manager, typed } from '#support/envoy.js';
import { asOptions, Authority } from '#support/pki.js';

export const weight = 0.3;

const [authority, stranger] = [await Authority.create('root'), await Authority.create('stranger')];
const server = asOptions(await authority.issue({ names: ['service.test'] }));
const client = await authority.issue({ commonName: 'caller' });
/** An empty status allows a request, and the code 2 says that it is over a limit. */
const VERDICTS = { ext_authz: [0x0a, 0], ratelimit: [0x08, 2] };
const HTTP2 = {
  'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
    'upstreams.http.v3.HttpProtocolOptions',
    { explicit_http_config: { http2_protocol_options: {} } },
  ),
};

function serviceOf(kind, isSecure, calls) {
  const tls = { ...server, ca: authority.pem, requestCert: true, rejectUnauthorized: false };
  const service = isSecure ? http2.createSecureServer(tls) : http2.createServer();
  return service.on('stream', (stream, headers) => {
    calls.push({
      path: headers[':path'],
      authority: headers[':authority'],
      team: headers['x-team'],
      token: headers.authorization,
      caller: isSecure && stream.session.socket.getPeerCertificate().subject?.CN,
    });
    stream.on('error', () => {}).resume();
    stream.respond(
      { ':status': 200, 'content-type': 'application/grpc' },
      { waitForTrailers: true },
    );
    stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' }));
    stream.end(Buffer.from([0, 0, 0, 0, 2, ...VERDICTS[kind]]));
  });
}

function securityOf(random, world) {
  const roots = random.pick([authority, authority, authority, stranger]).pem;
  const pair = {
    cert_chain: { inline_string: client.certificateChain },
    private_key: { filename: world.file('key.pem', client.privateKey) },
  };
  const ssl_credentials = { root_certs: { inline_string: roots }, ...random.pick([{}, pair]) };
  const string_value = random.pick(['service.test', 'service.test', 'service.test', 'other.test']);
  return {
    channel_credentials: { ssl_credentials },
    channel_args: { args: { 'grpc.ssl_target_name_override': { string_value } } },
    ...random.fields({ call_credentials: [[{ access_token: 'sesame' }]] }),
  };
}

/** The service listens on a Unix socket once the case opens. */
function localOf(world, service) {
  const path = world.file('socket');
  world.serve('opening', net.createServer()).once('listening', () => service.listen(path));
  world.t.teardown(() => service.close());
  return { target_uri: `unix:${path}`, channel_credentials: { local_credentials: {} } };
}

function forgetAuthority({ driven }) {
  for (const call of driven?.calls ?? []) delete call.authority;
}

export function make(random, world) {
  const kind = random.pick(Object.keys(VERDICTS));
  const way = random.pick(['plain', 'secure', 'secure', 'cluster', 'local']);
  const calls = [];
  world.serve('service', serviceOf(kind, way === 'secure', calls));
  const google_grpc = {
    target_uri: `${random.pick(['', 'dns:///', 'ipv4:'])}${world.host}:${world.port('service')}`,
    stat_prefix: 'service',
    ...random.fields({ credentials_factory_name: ['envoy.grpc_credentials.default'] }),
    ...(way === 'secure' && securityOf(random, world)),
    ...(way === 'local' && localOf(world, serviceOf(kind, false, calls))),
  };
  const envoy_grpc = { cluster_name: world.name('service') };
  const grpc_service = {
    ...(way === 'cluster' ? { envoy_grpc } : { google_grpc }),
    ...random.fields({ initial_metadata: [[{ key: 'x-team', value: 'shop' }]] }),
  };
  const limit = { domain: 'all', timeout: '5s', rate_limit_service: { grpc_service } };
  const filter =
    kind === 'ext_authz'
      ? httpFilter(kind, 'ExtAuthz', { grpc_service: { ...grpc_service, timeout: '5s' } })
      : httpFilter(kind, 'RateLimit', limit);
  const rate_limits = [{ actions: [{ generic_key: { descriptor_value: 'any' } }] }];
  const routes = [{ match: { prefix: '/' }, route: { cluster: world.name('app'), rate_limits } }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  const service = world.cluster('service', { typed_extension_protocol_options: HTTP2 });
  return {
    listener: { filter_chains: [{ filters: [manager({ filters: [filter], route_config })] }] },
    clusters: [world.cluster('app'), service],
    stated: way === 'local' ? [{ row: 'Calls to services', mask: forgetAuthority }] : [],
    drive: async ({ send }) => ({ status: (await send({})).status, calls }),
  };
}
