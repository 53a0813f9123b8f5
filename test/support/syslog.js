// A syslog server, and a scripted proxy that logs to one.
import dgram from 'node:dgram';
import { on, once } from 'node:events';
import { startScripted } from './wire.js';

export async function startSyslog(t) {
  const socket = dgram.createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const messages = on(socket, 'message');
  t.teardown(() => socket.close());
  return {
    address: `udp:127.0.0.1:${socket.address().port}`,
    next: async () => String((await messages.next()).value[0]),
  };
}

export async function startLogged(t, log, target, listener) {
  const { address, next } = await startSyslog(t);
  const targets = [{ address, header: 'raw', ...target }];
  return {
    next,
    ...(await startScripted(t, undefined, { listener: { ...listener, log: { ...log, targets } } })),
  };
}
