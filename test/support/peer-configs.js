// One plain proxy in the configuration of Pillion, HAProxy, nginx and Envoy, for benchmarks and interop tests.
//
// Each takes `{ folder, port, origin, accepts, calls, extra }`. `accepts` is what it speaks to
// clients, and `calls` to the origin: `{ h2, tls, mutual }`, where tls is what `writePki` gave.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Authority } from './pki.js';

/** Envoy's TLS 1.3 cipher cannot be set, so the others are given the one that it picks. */
const CIPHER = 'TLS_AES_128_GCM_SHA256';
const NAME = 'localhost';

export function write(folder, name, text) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

/** The files `ca`, and `identity` with a certificate for loopback and its key. */
export async function writePki(folder) {
  const authority = await Authority.create('mesh');
  const { certificateChain, privateKey } = await authority.issue({ names: [NAME, '127.0.0.1'] });
  return {
    ca: write(folder, 'ca.pem', authority.pem),
    identity: write(folder, 'identity.pem', certificateChain + privateKey),
  };
}

const alpn = ({ h2 }) => (h2 ? 'h2' : 'http/1.1');

export function pillionFile({ folder, port, origin, accepts = {}, calls = {}, extra }) {
  const pki = accepts.tls ?? calls.tls;
  const options = (side) => ({ cipher_suites: CIPHER, alpn: [alpn(side)] });
  const bind = {
    address: `127.0.0.1:${port}`,
    tls: accepts.tls && {
      certificates: [{ secret: 'own' }],
      client_auth: accepts.mutual ? { ca: 'trust' } : undefined,
      options: options(accepts),
    },
  };
  const transport = {
    protocol: calls.h2 ? 'http2' : undefined,
    tls: calls.tls && {
      ca: 'trust',
      certificate: calls.mutual ? 'own' : undefined,
      sni: NAME,
      options: options(calls),
    },
  };
  const config = {
    secrets: pki && [
      { name: 'own', certificate_file: pki.identity },
      { name: 'trust', ca_file: pki.ca },
    ],
    listeners: [{ name: 'in', binds: [bind], default_cluster: 'app', ...extra }],
    clusters: [
      { name: 'app', transport, servers: [{ name: 'a', address: `127.0.0.1:${origin}` }] },
    ],
  };
  return write(folder, `pillion-${port}.json`, JSON.stringify(config));
}

export function haproxyCommand({ folder, port, origin, accepts = {}, calls = {}, extra = '' }) {
  const speaks = (side) => {
    if (!side.tls) return side.h2 ? 'proto h2' : '';
    return `ssl ciphersuites ${CIPHER} alpn ${alpn(side)} ca-file ${side.tls.ca}`;
  };
  const bind = [
    speaks(accepts),
    accepts.tls && `crt ${accepts.tls.identity}`,
    accepts.mutual && 'verify required',
  ];
  const server = [
    speaks(calls),
    calls.tls && `verify required verifyhost ${NAME}`,
    calls.mutual && `crt ${calls.tls.identity}`,
  ];
  const config = `
    global
      nbthread 1
      maxconn 4096
    listen in
      mode http
      timeout connect 5s
      timeout client 60s
      timeout server 60s
      http-reuse always
      bind 127.0.0.1:${port} ${bind.filter(Boolean).join(' ')}
      ${extra}
      server a 127.0.0.1:${origin} ${server.filter(Boolean).join(' ')}\n`;
  return ['haproxy', '-db', '-f', write(folder, `haproxy-${port}.cfg`, config)];
}

/** nginx with one server, which has these `locations`. `http` goes beside it. */
export function nginxServer({ folder, port, accepts = {} }, locations, http = '') {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const { h2, tls, mutual } = accepts;
  const config = `
    daemon off; master_process off; pid ${folder}/nginx-${port}.pid;
    events { worker_connections 4096; }
    http {
      access_log off; keepalive_requests 1000000000; client_max_body_size 0;
      ${temporary.map((kind) => `${kind}_temp_path ${folder}/${kind};`).join(' ')}
      ${http}
      server {
        listen 127.0.0.1:${port} ${tls ? 'ssl' : ''} ${h2 ? 'http2' : ''};
        ${tls ? `ssl_certificate ${tls.identity}; ssl_certificate_key ${tls.identity};` : ''}
        ${mutual ? `ssl_verify_client on; ssl_client_certificate ${tls.ca};` : ''}
        ${locations}
      }
    }`;
  return ['nginx', '-e', 'stderr', '-c', write(folder, `nginx-${port}.conf`, config)];
}

export function nginxCommand(setup) {
  const { h2, tls, mutual } = setup.calls ?? {};
  // Only its gRPC module speaks HTTP/2 to a server, and it carries any request.
  const [module, scheme] = h2 ? ['grpc', 'grpc'] : ['proxy', 'http'];
  const lines = [
    `pass ${scheme}${tls ? 's' : ''}://app`,
    ...(h2 ? [] : ['http_version 1.1', 'set_header Connection ""']),
    ...(tls ? ['ssl_verify on', `ssl_trusted_certificate ${tls.ca}`, `ssl_name ${NAME}`] : []),
    ...(mutual ? [`ssl_certificate ${tls.identity}`, `ssl_certificate_key ${tls.identity}`] : []),
  ];
  return nginxServer(
    setup,
    `location / { ${lines.map((line) => `${module}_${line};`).join(' ')} }`,
    `upstream app { server 127.0.0.1:${setup.origin}; keepalive 1024; keepalive_requests 1000000000; }`,
  );
}

function extension(type, fields) {
  return { '@type': `type.googleapis.com/envoy.extensions.${type}`, ...fields };
}

function envoyTls(side, direction, fields) {
  if (!side.tls) return undefined;
  const own = { filename: side.tls.identity };
  const presents = side.mutual || direction === 'Downstream';
  const verifies = side.mutual || direction === 'Upstream';
  return {
    name: 'tls',
    typed_config: extension(`transport_sockets.tls.v3.${direction}TlsContext`, {
      ...fields,
      common_tls_context: {
        tls_params: { tls_maximum_protocol_version: 'TLSv1_3' },
        alpn_protocols: [alpn(side)],
        tls_certificates: presents ? [{ certificate_chain: own, private_key: own }] : [],
        validation_context: verifies ? { trusted_ca: { filename: side.tls.ca } } : undefined,
      },
    }),
  };
}

export const ENVOY = process.env.ENVOY ?? 'envoy';

/** The command for one thread on that bootstrap file. */
export function envoyWith(file, logLevel = 'error') {
  return [ENVOY, '-c', file, '--concurrency', '1', '--disable-hot-restart', '-l', logLevel];
}

export function envoyCommand({ folder, port, origin, accepts = {}, calls = {} }) {
  const at = (number) => ({ socket_address: { address: '127.0.0.1', port_value: number } });
  const filter = (name, type, fields) => ({
    name,
    typed_config: extension(`filters.${type}`, fields),
  });
  const routes = [{ match: { prefix: '/' }, route: { cluster: 'app' } }];
  // Request ids and dynamic statistics are off, as Envoy's advice on benchmarking asks.
  const manager = filter('http', 'network.http_connection_manager.v3.HttpConnectionManager', {
    stat_prefix: 'in',
    generate_request_id: false,
    route_config: { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] },
    http_filters: [
      filter('router', 'http.router.v3.Router', {
        dynamic_stats: false,
        suppress_envoy_headers: true,
      }),
    ],
  });
  const chain = {
    filters: [manager],
    transport_socket: envoyTls(accepts, 'Downstream', {
      require_client_certificate: accepts.mutual,
    }),
  };
  const options = 'upstreams.http.v3.HttpProtocolOptions';
  const http2 = extension(options, { explicit_http_config: { http2_protocol_options: {} } });
  const cluster = {
    name: 'app',
    load_assignment: {
      cluster_name: 'app',
      endpoints: [{ lb_endpoints: [{ endpoint: { address: at(origin) } }] }],
    },
    typed_extension_protocol_options: calls.h2 ? { [`envoy.extensions.${options}`]: http2 } : {},
    transport_socket: envoyTls(calls, 'Upstream', { sni: NAME }),
  };
  const config = {
    static_resources: {
      listeners: [{ address: at(port), filter_chains: [chain] }],
      clusters: [cluster],
    },
  };
  const file = write(folder, `envoy-${port}.json`, JSON.stringify(config));
  return envoyWith(file);
}
