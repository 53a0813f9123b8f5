// The proxies that are compared. Each gets one thread, pooled upstream connections, and the same work.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort } from '#support/origin.js';
import { LOAD_CORE, PROXY_CORE, startServer, tryCommand } from './processes.js';

const PILLION = [process.execPath, fileURLToPath(new URL('../../bin/pillion.js', import.meta.url))];
const ENVOY = process.env.ENVOY ?? 'envoy';

function write(folder, name, text) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

function nginxCommand(folder, name, http) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const config = `
    daemon off; master_process off; pid ${folder}/${name}.pid;
    events { worker_connections 4096; }
    http {
      access_log off; keepalive_requests 1000000000;
      ${temporary.map((kind) => `${kind}_temp_path ${folder}/${kind};`).join(' ')}
      ${http}
    }`;
  return ['nginx', '-e', 'stderr', '-c', write(folder, `${name}.conf`, config)];
}

function pillion(io) {
  return {
    name: `Pillion (${io})`,
    family: 'pillion',
    versionCommand: [...PILLION, '--version'],
    command({ folder, port, origin, extra }) {
      const config = {
        listeners: [
          {
            name: 'in',
            binds: [{ address: `127.0.0.1:${port}` }],
            default_cluster: 'app',
            ...extra,
          },
        ],
        clusters: [{ name: 'app', servers: [{ name: 'a', address: `127.0.0.1:${origin}` }] }],
      };
      const file = write(folder, 'pillion.json', JSON.stringify(config));
      return [...PILLION, 'run', '--config', file, '--io', io, '--admin', '127.0.0.1:0'];
    },
  };
}

const haproxy = {
  name: 'HAProxy',
  family: 'haproxy',
  versionCommand: ['haproxy', '-v'],
  command({ folder, port, origin, extra = '' }) {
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
        bind 127.0.0.1:${port}
        ${extra}
        server a 127.0.0.1:${origin}\n`;
    return ['haproxy', '-db', '-f', write(folder, 'haproxy.cfg', config)];
  },
};

const nginx = {
  name: 'nginx',
  family: 'nginx',
  versionCommand: ['nginx', '-v'],
  command: ({ folder, port, origin }) =>
    nginxCommand(
      folder,
      'proxy',
      `upstream app { server 127.0.0.1:${origin}; keepalive 1024; keepalive_requests 1000000000; }
       server {
         listen 127.0.0.1:${port};
         location / { proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }
       }`,
    ),
};

const envoy = {
  name: 'Envoy',
  family: 'envoy',
  versionCommand: [ENVOY, '--version'],
  command({ folder, port, origin }) {
    const at = (number) => ({ socket_address: { address: '127.0.0.1', port_value: number } });
    const typed = (name, type, fields) => ({
      name,
      typed_config: { '@type': `type.googleapis.com/envoy.extensions.filters.${type}`, ...fields },
    });
    // Request ids and dynamic statistics are off, as Envoy's advice on benchmarking asks.
    const manager = typed('http', 'network.http_connection_manager.v3.HttpConnectionManager', {
      stat_prefix: 'in',
      generate_request_id: false,
      route_config: {
        virtual_hosts: [
          {
            name: 'all',
            domains: ['*'],
            routes: [{ match: { prefix: '/' }, route: { cluster: 'app' } }],
          },
        ],
      },
      http_filters: [
        typed('router', 'http.router.v3.Router', {
          dynamic_stats: false,
          suppress_envoy_headers: true,
        }),
      ],
    });
    const endpoints = [{ lb_endpoints: [{ endpoint: { address: at(origin) } }] }];
    const config = {
      static_resources: {
        listeners: [{ address: at(port), filter_chains: [{ filters: [manager] }] }],
        clusters: [{ name: 'app', load_assignment: { cluster_name: 'app', endpoints } }],
      },
    };
    const file = write(folder, 'envoy.json', JSON.stringify(config));
    return [ENVOY, '-c', file, '--concurrency', '1', '--disable-hot-restart', '-l', 'error'];
  },
};

/** `version` is null for one that is not installed. */
export const CONTENDERS = [pillion('native'), pillion('node'), haproxy, nginx, envoy].map(
  (one) => ({
    ...one,
    version: tryCommand(one.versionCommand)?.match(/\d+\.\d+\.\d+/)?.[0] ?? null,
  }),
);

/** `extra` is more of the listener's configuration, in the contender's own format. */
export async function startContender(contender, folder, origin, extra) {
  const port = await freePort();
  return startServer(PROXY_CORE, contender.command({ folder, port, origin, extra }), port);
}

/** nginx, answering every request with 64 bytes. */
export async function startSmallOrigin(folder) {
  const port = await freePort();
  const server = `server { listen 127.0.0.1:${port}; location / { return 200 "${'x'.repeat(64)}"; } }`;
  return startServer(LOAD_CORE, nginxCommand(folder, 'origin', server), port);
}
