// A server's condition in the terms that reports use.
import { fullName } from '../runtime/edits.js';
import type { CheckView } from '../upstream/checks/health.js';
import { Down, type Server } from '../upstream/server.js';

const CAUSES: readonly (readonly [Down, string])[] = [
  [Down.Check, 'check'],
  [Down.Agent, 'agent'],
  [Down.Tracked, 'tracked'],
  [Down.Ejected, 'ejected'],
  [Down.Unresolved, 'unresolved'],
];

export function downCauses({ down }: Server): string[] {
  return CAUSES.filter(([bit]) => down & bit).map(([, name]) => name);
}

/** With what its agent has said, and without the slow start. */
export function fullWeight({ settings, overrides }: Server): number {
  return settings.weight * (overrides.weight ?? 1);
}

/** The percentage of its weight that it has during a slow start. */
export function throttleOf(server: Server): number | undefined {
  const percent = Math.round((100 * server.weight) / fullWeight(server));
  return server.usable && percent < 100 ? percent : undefined;
}

/** The check that decides for it: its own, or that at the end of a chain of tracking. */
function decidingCheck(server: Server): CheckView | null {
  const chain = new Set([server]);
  for (const { health } of chain) {
    if (health?.check) return health.check.enabled ? health.check : null;
    if (health?.tracked) chain.add(health.tracked);
  }
  return null;
}

function downText(server: Server, check: CheckView | null): string {
  if (server.down & Down.Agent) return 'DOWN (agent)';
  if (server.down === Down.Ejected) return 'DOWN (ejected)';
  const rising = check !== null && check.position > 0 && check.position < check.rise;
  return rising ? `DOWN ${check.position}/${check.rise}` : 'DOWN';
}

/** As HAProxy words it, since tools match on this. */
export function statusText(server: Server): string {
  const { health, state, settings } = server;
  if (state === 'maint') {
    const tracked = settings.state === 'maint' ? null : health?.tracked;
    return tracked ? `MAINT (via ${fullName(tracked)})` : 'MAINT';
  }
  if (server.down & Down.Unresolved) return 'MAINT (resolution)';
  const check = decidingCheck(server);
  if (server.down !== 0) return downText(server, check);
  const left = check === null ? 0 : check.position - check.rise + 1;
  const falling = check !== null && left < check.fall ? ` ${left}/${check.fall}` : '';
  if (health?.stopping) return `NOLB${falling}`;
  if (state === 'ready') return check === null ? 'no check' : `UP${falling}`;
  return !health?.tracked && health?.agent?.enabled ? 'DRAIN (agent)' : `DRAIN${falling}`;
}
