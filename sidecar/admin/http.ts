// The admin port. Nothing on it changes the sidecar.
import { once } from 'node:events';
import http from 'node:http';
import { isIP, type AddressInfo } from 'node:net';
import { loadPart } from '../base/load.js';
import { messageOf } from '../base/diagnostics.js';
import { formatAddress, ipEndpoint, parseAddress } from '../net/address.js';
import { configReport } from './config-report.js';
import type { SidecarView } from './sidecar-view.js';

const MAX_CONNECTIONS = 128;

interface Page {
  status?: number;
  type?: string;
  body: string;
}

/** A web page can point a name of its own at this port, but cannot make its origin an address. */
function isDirect(host = ''): boolean {
  const name = host.replace(/:\d+$/, '').replace(/^\[|]$/g, '');
  return name === 'localhost' || name === '' || isIP(name) !== 0;
}

const PAGES: Record<
  string,
  (sidecar: SidecarView, request: http.IncomingMessage) => Promise<Page>
> = {
  '/live': async () => ({ body: 'live\n' }),
  '/ready': async (sidecar) => {
    const reason = sidecar.whyNotReady();
    return reason === null ? { body: 'ready\n' } : { status: 503, body: `not ready: ${reason}\n` };
  },
  '/metrics': (sidecar, request) => {
    const { renderMetrics } =
      loadPart<typeof import('./metrics/index.js')>('admin/metrics/index.js');
    return renderMetrics(sidecar, request.headers.accept);
  },
  '/config': async (sidecar, request) => {
    if (!isDirect(request.headers.host)) {
      return { status: 403, body: 'ask for /config by IP address or as localhost\n' };
    }
    return {
      type: 'application/json',
      body: `${JSON.stringify(configReport(sidecar), null, 2)}\n`,
    };
  },
};

async function pageFor(sidecar: SidecarView, request: http.IncomingMessage): Promise<Page> {
  const [path] = (request.url ?? '').split('?', 1);
  if (!Object.hasOwn(PAGES, path))
    return { status: 404, body: `try ${Object.keys(PAGES).join(', ')}\n` };
  if (request.method !== 'GET' && request.method !== 'HEAD')
    return { status: 405, body: 'use GET\n' };
  return PAGES[path](sidecar, request).catch((error) => ({
    status: 500,
    body: `${messageOf(error)}\n`,
  }));
}

export interface AdminServer {
  /** With the port that the kernel chose. */
  readonly address: string;
  close(): void;
}

export async function startAdmin(
  sidecar: SidecarView,
  address: string,
  _token?: string,
): Promise<AdminServer> {
  const server = http.createServer(async (request, response) => {
    const {
      status = 200,
      type = 'text/plain; charset=utf-8',
      body,
    } = await pageFor(sidecar, request);
    const headers = {
      'content-type': type,
      'x-content-type-options': 'nosniff',
      allow: 'GET, HEAD',
    };
    response.writeHead(status, headers).end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  try {
    const { family, host, port } = parseAddress(address);
    await once(server.listen(family === 'unix' ? { path: host } : { host, port }), 'listening');
  } catch (error) {
    throw new Error(`--admin ${address}: ${messageOf(error)}`, { cause: error });
  }
  server.on('error', (error) => sidecar.engine.diagnostics.warn('admin', error.message));
  const bound = server.address() as AddressInfo | string;
  return {
    address:
      typeof bound === 'string' ? address : formatAddress(ipEndpoint(bound.address, bound.port)),
    close: () => server.close().closeAllConnections(),
  };
}
