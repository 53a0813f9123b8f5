// The server of the admin and health ports: it finds a request's route, and has the guard check it.
import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, parseAddress } from '../../net/address.js';
import { Guard } from './guards.js';
import { HttpError, type Page } from './page.js';
import { HEALTH_ROUTES, ROUTES, type Call } from './routes.js';
import type { SidecarView } from '../sidecar-view.js';
import { UpdateHistory } from '../status/history.js';

const MAX_CONNECTIONS = 128;
/** How long a client has to send its whole request. */
const REQUEST_TIMEOUT = 30_000;

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const COMMON_HEADERS = {
  'content-security-policy': POLICY.join('; '),
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
};

async function pageFor(
  routes: typeof ROUTES,
  guard: Guard,
  call: Omit<Call, 'query'>,
): Promise<Page> {
  const { request } = call;
  const { url = '', method = '' } = request;
  const [path] = url.split('?', 1);
  const route = routes.get(path);
  if (route === undefined) {
    const known = [...routes.keys()].filter((name) => !name.startsWith('/page/'));
    throw new HttpError(404, `try ${known.join(', ')}`);
  }
  const methods = route.access === 'change' ? ['POST'] : ['GET', 'HEAD'];
  if (!methods.includes(method))
    throw new HttpError(405, `use ${methods[0]}`, { allow: methods.join(', ') });
  if (route.access === 'read') guard.checkRead(request);
  if (route.access === 'change') guard.checkChange(request);
  return route.answer({ ...call, query: new URLSearchParams(url.slice(path.length)) });
}

function errorPage(error: unknown): Page {
  const { status = 500, headers = {} } = error instanceof HttpError ? error : {};
  return { status, headers, body: `${messageOf(error)}\n` };
}

export interface AdminServer {
  /** With the port that the kernel chose. */
  readonly address: string;
  close(): void;
}

export function startAdmin(
  sidecar: SidecarView,
  address: string,
  token?: string,
  quit?: () => void,
  addedRoutes: typeof ROUTES = new Map(),
): Promise<AdminServer> {
  const routes = new Map([...ROUTES, ...addedRoutes]);
  return serve('admin', routes, address, { sidecar, quit }, token);
}

/** For probes and scrapes from other hosts. It shows no configuration, and changes nothing. */
export function startHealth(sidecar: SidecarView, address: string): Promise<AdminServer> {
  return serve('health', HEALTH_ROUTES, address, { sidecar });
}

async function serve(
  name: 'admin' | 'health',
  routes: typeof ROUTES,
  address: string,
  { sidecar, quit }: Pick<Call, 'sidecar' | 'quit'>,
  token?: string,
): Promise<AdminServer> {
  const server = http.createServer({ requestTimeout: REQUEST_TIMEOUT });
  server.maxConnections = MAX_CONNECTIONS;
  const history = sidecar.engine.shared.part('history', () => new UpdateHistory(sidecar.engine));
  try {
    const { family, host, port } = parseAddress(address);
    const guard = new Guard(token, family === 'unix');
    server.on('request', async (request, response) => {
      const page = await pageFor(routes, guard, { sidecar, history, quit, request }).catch(
        errorPage,
      );
      const { status = 200, type = 'text/plain; charset=utf-8', headers, body } = page;
      try {
        response.writeHead(status, { ...COMMON_HEADERS, 'content-type': type, ...headers });
        response.end(body);
      } catch (error) {
        sidecar.engine.driver.exceptions.report('admin', error);
        response.destroy();
      }
    });
    await once(server.listen(family === 'unix' ? { path: host } : { host, port }), 'listening');
  } catch (error) {
    throw new Error(`--${name} ${address}: ${messageOf(error)}`, { cause: error });
  }
  server.on('error', (error) => sidecar.engine.diagnostics.warn(name, error.message));
  const bound = server.address() as AddressInfo | string;
  return {
    address:
      typeof bound === 'string' ? address : formatAddress(ipEndpoint(bound.address, bound.port)),
    close: () => server.close().closeAllConnections(),
  };
}
