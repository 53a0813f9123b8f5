// The routes of Envoy's admin interface. What only one of them needs is loaded at its first request.
import type { Page } from '../../admin/port/page.js';
import { quit, type AdminRoute, type Call } from '../../admin/port/routes.js';
import { loadPart } from '../../base/load.js';
import type { StandIn } from './stand-in.js';

type Answer = (standIn: StandIn, call: Call) => Page | Promise<Page>;

const OK: Page = { body: 'OK\n' };

const stats = () => loadPart(() => import('./stats/page.js'));

function ready(standIn: StandIn, { sidecar }: Call): Page {
  const state = standIn.stateOf(sidecar);
  if (state === 'LIVE') return { body: 'LIVE\n' };
  const reason = sidecar.whyNotReady();
  return { status: 503, body: reason === null ? `${state}\n` : `${state}\n${reason}\n` };
}

function failHealthChecks(fails: boolean): Answer {
  return (standIn) => {
    standIn.failsHealthChecks = fails;
    return OK;
  };
}

const ROUTES: readonly (readonly [path: string, AdminRoute['access'], Answer])[] = [
  ['/ready', 'open', ready],
  ['/stats', 'read', (...args) => stats().statsPage(...args)],
  ['/healthcheck/fail', 'change', failHealthChecks(true)],
  ['/healthcheck/ok', 'change', failHealthChecks(false)],
  ['/quitquitquit', 'change', (_, call) => ({ ...quit(call), ...OK })],
];

export function adminRoutesOf(standIn: StandIn): Map<string, AdminRoute> {
  return new Map(
    ROUTES.map(([path, access, answer]) => [
      path,
      { access, answer: (call) => answer(standIn, call) },
    ]),
  );
}
