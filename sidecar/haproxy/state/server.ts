// A server's operational and administrative states, in HAProxy's terms.
import { throttleOf } from '../../admin/server-status.js';
import { fullName, type Overlay } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { Down, type Server } from '../../upstream/server.js';
import { Admin, Operation } from './format.js';

export function operationOf(server: Server): Operation {
  if (!server.up) return Operation.Stopped;
  if (server.health?.stopping) return Operation.Stopping;
  return throttleOf(server) === undefined ? Operation.Running : Operation.Starting;
}

export function adminOf(server: Server, engine: Engine): number {
  const { settings, overrides, health, down } = server;
  const stored: Overlay<'server'> | undefined = engine.store.get('server', fullName(server));
  const disabled = stored?.locate && (stored.initial ?? stored.spec).state === 'maint';
  const own = { ready: 0, maint: Admin.Maint, drain: Admin.Drain };
  const inherited = { ready: 0, maint: Admin.TrackedMaint, drain: Admin.TrackedDrain };
  const told = health?.stopping && overrides.state === 'drain' ? undefined : overrides.state;
  return (
    (overrides.overrules ? 0 : own[settings.state]) |
    (health?.tracked ? inherited : own)[told ?? 'ready'] |
    (disabled ? Admin.ConfiguredMaint : 0) |
    (down & Down.Unresolved ? Admin.Unresolved : 0)
  );
}
