// Tells systemd how a service of Type=notify is doing, by the protocol of sd_notify(3).
import type { Diagnostics } from '../../base/diagnostics.js';
import { errorCode, FAMILIES, loadAddon } from '../../net/native/addon.js';

export type Notify = (state: 'READY' | 'RELOADING' | 'STOPPING', status: string) => void;

/** Throws if the addon is missing, as Node has no Unix datagram sockets. */
export function openNotifier(socket: string, diagnostics: Diagnostics): Notify {
  const addon = loadAddon();
  const fd = addon.openDatagram();
  if (fd < 0) throw new Error(errorCode(fd));
  const path = socket.replace(/^@/, '\0');
  return (state, status) => {
    const fields = [`${state}=1`, `STATUS=${status}`, `MAINPID=${process.pid}`];
    if (state === 'RELOADING') fields.push(`MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
    const result = addon.sendDatagram(FAMILIES.unix, path, 0, fd, Buffer.from(fields.join('\n')));
    if (result < 0) diagnostics.warn('systemd', `cannot notify ${socket}: ${errorCode(result)}`);
  };
}
