// Starts a proxy with a listener for each case, and sends it requests exactly as they are written.
import net from 'node:net';
import tls from 'node:tls';
import { at, cluster, httpFilter, manager } from '../envoy.js';
import { scratchFile } from '../files.js';
import { freePort, send, startOrigin } from '../origin.js';
import { until } from '../wire.js';

export const TO_APP = { match: { prefix: '/' }, route: { cluster: 'app' } };

export function policy(action, permission = { any: true }, principal = { any: true }) {
  return {
    rules: { action, policies: { p: { permissions: [permission], principals: [principal] } } },
  };
}

export const rbac = (...parts) => httpFilter('rbac', 'RBAC', policy(...parts));

/** A listener's fields. `host` and `config` add to its virtual host and its route configuration. */
export function http({ routes = [], host, config, socket, ...fields } = {}) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes: [...routes, TO_APP], ...host }];
  const filters = [manager({ route_config: { virtual_hosts, ...config }, ...fields })];
  return { filter_chains: [{ filters, transport_socket: socket }] };
}

/** It tells what has arrived, in a field of its response. */
export function echo({ url, headers, rawHeaders }, response) {
  response.setHeader('seen', JSON.stringify({ url, headers, rawHeaders })).end();
}

/** Gives the port of each of the listeners, by its name. The cluster "app" echoes. */
export async function serve(t, start, named, { clusters = [], secrets } = {}) {
  const app = await startOrigin(t, echo);
  const ports = {};
  const taken = new Set();
  while (taken.size <= Object.keys(named).length) taken.add(await freePort());
  const [admin, ...rest] = taken;
  const listeners = Object.entries(named).map(([name, fields], index) => {
    ports[name] = rest[index];
    return { name, address: at(rest[index]), ...fields };
  });
  const bootstrap = {
    node: { id: 'n', cluster: 'c' },
    admin: { address: at(admin) },
    static_resources: { listeners, secrets, clusters: [cluster('app', [app.port]), ...clusters] },
  };
  const program = start(t, scratchFile(t, JSON.stringify(bootstrap), 'envoy.json'));
  let exited = false;
  void program.exited.then(() => (exited = true));
  await until(async () => {
    if (exited) throw new Error(program.output().slice(-2000));
    return (await send(admin, { path: '/ready' }).catch(() => null))?.status === 200;
  });
  return ports;
}

/** `target` may be a whole request line. The status is 0 if the connection ends with no response. */
export async function ask(port, target = '/', lines = [], secure = undefined) {
  const where = { port, host: '127.0.0.1' };
  const socket = secure
    ? tls.connect({ ...where, rejectUnauthorized: false, ...secure })
    : net.connect(where);
  const first = target.includes(' ') ? target : `GET ${target} HTTP/1.1`;
  const needsHost = first.endsWith('1.1') && !lines.some((line) => line.startsWith('host:'));
  socket.write([first, ...(needsHost ? ['host: h'] : []), ...lines, '', ''].join('\r\n'));
  let head = '';
  await new Promise((resolve) => {
    socket.on('error', resolve).on('close', resolve);
    socket.on('data', (bytes) => (head += bytes).includes('\r\n\r\n') && resolve());
  });
  socket.destroy();
  const field = (name) => RegExp(`^${name}: (.*)`, 'm').exec(head)?.[1];
  return { status: Number(head.slice(9, 12)), field, ...JSON.parse(field('seen') ?? '{}') };
}

export const statusOf = async (...request) => (await ask(...request)).status;
