// The routes of the admin port. What only one of them needs is loaded at its first request.
import type { IncomingMessage } from 'node:http';
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { configReport } from '../config-report.js';
import type { SidecarView } from '../sidecar-view.js';
import type { UpdateHistory } from '../status/history.js';
import { HttpError, jsonPage, type Page } from './page.js';

export interface Call {
  readonly sidecar: SidecarView;
  readonly history: UpdateHistory;
  /** Begins the stop that SIGTERM would. Absent where the process stops in another way. */
  readonly quit?: () => void;
  readonly request: IncomingMessage;
  readonly query: URLSearchParams;
}

export interface AdminRoute {
  /** "open" answers any name, "read" reveals configuration or traffic, and "change" takes a POST. */
  readonly access: 'open' | 'read' | 'change';
  answer(call: Call): Page | Promise<Page>;
}

function asset(file: string, type: string): AdminRoute {
  const part = () => loadPart(() => import('../status/assets.js'));
  return { access: 'open', answer: () => part().assetPage(file, type) };
}

function change(field: 'state' | 'weight'): AdminRoute {
  const part = () => loadPart(() => import('./changes.js'));
  return {
    access: 'change',
    answer: ({ sidecar, request }) => part().setServer(sidecar.engine, field, request),
  };
}

function live({ sidecar }: Call): Page {
  if (!sidecar.memory?.stuck) return { body: 'live\n' };
  return { status: 503, body: 'not live: memory stays short though load is shed\n' };
}

function ready({ sidecar }: Call): Page {
  const reason = sidecar.whyNotReady();
  return reason === null ? { body: 'ready\n' } : { status: 503, body: `not ready: ${reason}\n` };
}

export function quit(call: Call): Page {
  if (call.quit === undefined) throw new HttpError(501, 'this process is stopped by signals alone');
  const { socket } = call.request;
  // An idle sidecar is gone at once, so the answer must leave first.
  socket.once('close', call.quit);
  return { body: 'stopping\n', headers: { connection: 'close' } };
}

function metrics({ sidecar, request }: Call): Promise<Page> {
  const part = loadPart(() => import('../metrics/index.js'));
  return part.renderMetrics(sidecar, request.headers.accept);
}

async function explain({ sidecar, query }: Call): Promise<Page> {
  const given = (name: string): string | undefined => query.get(name) || undefined;
  const url = given('url');
  if (url === undefined) throw new HttpError(400, 'give a URL, as in /explain?url=http://shop/');
  const part = loadPart(() => import('../explain/index.js'));
  const question = {
    url,
    method: given('method'),
    headers: query.getAll('header'),
    source: given('source'),
    identity: given('identity'),
    listener: given('listener'),
  };
  try {
    return jsonPage(await part.explain(sidecar.engine, question));
  } catch (error) {
    throw new HttpError(400, messageOf(error));
  }
}

async function status({ sidecar, history, query }: Call): Promise<Page> {
  const part = loadPart(() => import('../status/report.js'));
  const focus = {
    search: (query.get('search') ?? '').toLowerCase(),
    keep: query.get('keep') ?? '',
  };
  return jsonPage(await part.statusReport(sidecar, history, focus), 0);
}

function trace({ sidecar, query }: Call): Page {
  const id = query.get('span');
  const found = sidecar.telemetry?.recent.list().find(({ spans }) => spans[0].id === id);
  if (found === undefined) throw new HttpError(404, 'that trace is no longer kept');
  return jsonPage(found, 0);
}

/** All that the health port offers. */
export const HEALTH_ROUTES: ReadonlyMap<string, AdminRoute> = new Map<string, AdminRoute>([
  ['/live', { access: 'open', answer: live }],
  ['/ready', { access: 'open', answer: ready }],
  ['/metrics', { access: 'open', answer: metrics }],
]);

export const ROUTES: ReadonlyMap<string, AdminRoute> = new Map<string, AdminRoute>([
  ['/', asset('index.html', 'text/html')],
  ...HEALTH_ROUTES,
  ['/config', { access: 'read', answer: ({ sidecar }) => jsonPage(configReport(sidecar)) }],
  ['/explain', { access: 'read', answer: explain }],
  ['/servers/state', change('state')],
  ['/servers/weight', change('weight')],
  ['/quit', { access: 'change', answer: quit }],
  ['/page/main.js', asset('main.js', 'text/javascript')],
  ['/page/style.css', asset('style.css', 'text/css')],
  ['/page/icon.svg', asset('icon.svg', 'image/svg+xml')],
  ['/page/status', { access: 'read', answer: status }],
  ['/page/trace', { access: 'read', answer: trace }],
]);
