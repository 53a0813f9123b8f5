// Hands a client's connection to the pool of a reverse server.
import { messageOf } from '../../base/diagnostics.js';
import { ATTACHMENTS, type Attachment } from '../../http/attachments.js';
import type { Session } from '../../http/session.js';
import { splitServerName } from '../../model/resource.js';
import type { Listener, Shared } from '../../stream/listener.js';
import { reverseSubpool } from '../../upstream/reverse.js';
import type { Server } from '../../upstream/server.js';

export function serverNamed({ clusters }: Shared, name: string): Server {
  const [cluster, own] = splitServerName(name);
  const server = clusters.get(cluster)?.servers.get(own);
  if (server === undefined) throw new Error(`there is no server "${name}"`);
  return server;
}

export function attach(listener: Listener, session: Session): void {
  const { socket } = session;
  const attachment = ATTACHMENTS.get(session) as Attachment;
  try {
    const { pool } = serverNamed(listener.shared, attachment.server);
    if (!pool.transport.reverse) throw new Error('it is not a reverse server');
    if (pool.size >= pool.settings.maxIdle) throw new Error('its pool is full');
    reverseSubpool(pool, attachment.name).add(socket, listener.settings.handshakeTimeout);
  } catch (error) {
    const what = `${listener.name}: cannot attach a connection to ${attachment.server}`;
    socket.driver.complaints.warn('listener', `${what}: ${messageOf(error)}`);
    socket.reset();
  }
}
