// A listener's binds as statistics show them. HAProxy calls each of them a listener.
import type { Counters } from '../../base/counters.js';
import type { BindSettings } from '../../runtime/compile/binds.js';
import type { Engine } from '../../runtime/engine.js';
import type { Port } from '../../runtime/ports/port.js';
import { ownCounters } from '../../stream/bind-counters.js';
import type { Listener } from '../../stream/listener.js';

export const STREAM_PROTOCOLS = { ipv4: 'tcpv4', ipv6: 'tcpv6', unix: 'unix_stream' };

export interface BindView {
  readonly name: string;
  readonly listener: Listener;
  readonly settings: BindSettings;
  /** Undefined while it does not listen. */
  readonly port: Port | undefined;
  /** Null unless it is counted. */
  readonly counters: Counters | null;
}

export function bindsOf({ listeners }: Engine, listener: Listener): BindView[] {
  const binds = listeners.serving.get(listener.name)?.version.binds ?? [];
  return binds.map((settings) => ({
    name: settings.name || `sock-${settings.id}`,
    listener,
    settings,
    port: listeners.ports.of([settings])[0],
    counters: ownCounters(listener, settings),
  }));
}

export function bindStatus({ listener, port, settings }: BindView): string {
  if (port === undefined || listener.settings.disabled) return 'WAITING';
  const frontendFull =
    listener.counters.activeConnections >= listener.settings.limits.maxConnections;
  return frontendFull || port.connections.size >= settings.maxConnections ? 'FULL' : 'OPEN';
}
