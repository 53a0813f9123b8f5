// Turns TLS towards one server on and off at runtime.
import type * as spec from '../../model/generated/types.js';
import { splitServerName } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { fullName, type Overlay } from '../../runtime/edits.js';
import type { Server } from '../../upstream/server.js';
import { oneOf } from '../config/values.js';
import type { CliSession } from './command.js';

/** The transport in force, and the one from before any change at runtime. */
function transportsOf(server: Server, { engine }: CliSession): [spec.Transport, spec.Transport] {
  const name = fullName(server);
  const stored: Overlay<'server'> | undefined = engine.store.get('server', name);
  const { spec = {}, initial = spec } = stored ?? {};
  const shared = engine.store.get('cluster', splitServerName(name)[0])?.spec.transport ?? {};
  return [spec.transport ?? shared, initial.transport ?? shared];
}

/** For `show servers state`: 1 with TLS, -1 for a `no-ssl` that nothing has changed, and else 0. */
export function tlsUseOf(server: Server, session: CliSession): number {
  const [now, first] = transportsOf(server, session);
  if (now.tls !== undefined) return 1;
  const turnedOff = session.host.haproxy()?.global.tls.turnedOff.has(fullName(server));
  return turnedOff && now === first ? -1 : 0;
}

export function takeTlsSwitch(
  words: Words,
  server: Server,
  session: CliSession,
): { fields: spec.Server; reply: string; severity: 'notice' } {
  const on = oneOf(words, ['on', 'off']) === 'on';
  const [now, first] = transportsOf(server, session);
  const tls = first.tls ?? session.host.haproxy()?.global.tls.turnedOff.get(fullName(server));
  if (tls === undefined) {
    throw new Error(
      '\'set server <srv> ssl\' cannot be set: this server has no TLS settings; give its default-server "ssl".',
    );
  }
  return {
    fields: { transport: { ...now, tls: on ? tls : undefined } },
    reply: 'server ssl setting updated.',
    severity: 'notice',
  };
}
