// The routes of Envoy's admin interface. What only one of them needs is loaded at its first request.
import type { Page } from '../../admin/port/page.js';
import { quit, type AdminRoute, type Call } from '../../admin/port/routes.js';
import { loadPart } from '../../base/load.js';
import type { StandIn } from './stand-in.js';

type Answer = (standIn: StandIn, call: Call) => Page | Promise<Page>;

const certs = () => loadPart(() => import('./certs.js'));
const changes = () => loadPart(() => import('./changes.js'));
const clusters = () => loadPart(() => import('./clusters.js'));
const dump = () => loadPart(() => import('./dump/page.js'));
const listeners = () => loadPart(() => import('./listeners.js'));
const serverInfo = () => loadPart(() => import('./server-info.js'));
const stats = () => loadPart(() => import('./stats/page.js'));

function ready(standIn: StandIn, { sidecar }: Call): Page {
  const state = standIn.stateOf(sidecar);
  if (state === 'LIVE') return { body: 'LIVE\n' };
  const reason = sidecar.whyNotReady();
  return { status: 503, body: reason === null ? `${state}\n` : `${state}\n${reason}\n` };
}

const ROUTES: readonly (readonly [path: string, AdminRoute['access'], Answer])[] = [
  ['/ready', 'open', ready],
  // A listener relays this one from the network, under whatever name the scraper has used.
  ['/stats/prometheus', 'open', (...args) => stats().prometheusPage(...args)],
  ['/stats', 'read', (...args) => stats().statsPage(...args)],
  ['/config_dump', 'read', (...args) => dump().configDumpPage(...args)],
  ['/clusters', 'read', (...args) => clusters().clustersPage(...args)],
  ['/listeners', 'read', (...args) => listeners().listenersPage(...args)],
  ['/certs', 'read', (standIn) => certs().certsPage(standIn)],
  ['/server_info', 'read', (...args) => serverInfo().serverInfoPage(...args)],
  ['/logging', 'change', (...args) => changes().logging(...args)],
  ['/drain_listeners', 'change', (...args) => changes().drainListeners(...args)],
  ['/healthcheck/fail', 'change', (...args) => changes().failHealthChecks(...args, true)],
  ['/healthcheck/ok', 'change', (...args) => changes().failHealthChecks(...args, false)],
  ['/quitquitquit', 'change', (_, call) => ({ ...quit(call), body: 'OK\n' })],
];

export function adminRoutesOf(standIn: StandIn): Map<string, AdminRoute> {
  return new Map(
    ROUTES.map(([path, access, answer]) => [
      path,
      { access, answer: (call) => answer(standIn, call) },
    ]),
  );
}
