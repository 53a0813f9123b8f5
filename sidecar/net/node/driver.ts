// The portable socket driver, on node:net.
import { once } from 'node:events';
import net from 'node:net';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, type Endpoint } from '../address.js';
import {
  Driver,
  type ConnectOptions,
  type ListeningSocket,
  type ListenOptions,
} from '../driver.js';
import type { Socket, SocketHandler } from '../socket.js';
import { fdOf, NodeSocket } from './socket.js';

function target({
  family,
  host,
  port,
}: Endpoint): { path: string } | { host: string; port: number } {
  return family === 'unix' ? { path: host } : { host, port };
}

export class NodeDriver extends Driver {
  readonly name = 'node';

  connect(endpoint: Endpoint, handler: SocketHandler, options?: ConnectOptions): Socket {
    const buffer = this.readBuffer;
    const callback = (length: number): boolean => {
      socket.onRead(buffer, length);
      return true;
    };
    const raw = net.connect({
      ...target(endpoint),
      localAddress: options?.source?.host,
      localPort: options?.source?.port,
      allowHalfOpen: true,
      noDelay: true,
      onread: { buffer, callback },
    });
    const socket = new NodeSocket(this, raw, endpoint, null);
    socket.handler = handler;
    if (options !== undefined && options.options.length > 0)
      raw.destroy(Object.assign(new Error(), { code: 'socket options need --io native' }));
    raw.once('connect', () => socket.guard(() => socket.handler.onConnect()));
    return socket;
  }

  protected async bind(endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket> {
    const { fd, backlog, ipv6Only } = options;
    const unix = endpoint.family === 'unix' && fd === undefined;
    const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (raw) => {
      const socket = NodeSocket.accepted(this, raw, unix ? endpoint : null);
      socket.guard(() => options.onAccept(socket));
    });
    server.listen(fd === undefined ? { ...target(endpoint), backlog, ipv6Only } : { fd });
    await once(server, 'listening');
    const bound = server.address() as net.AddressInfo | string | null;
    const local =
      bound === null || typeof bound === 'string'
        ? endpoint
        : ipEndpoint(bound.address, bound.port);
    server.on('error', (error) => {
      this.diagnostics.warn('net', `cannot accept on ${formatAddress(local)}: ${messageOf(error)}`);
    });
    return { fd: fdOf(server), local, close: () => void server.close() };
  }
}
