// The listening sockets. The main process opens and keeps them, and accepts nothing: so a conflict is
// found in one place, and clients wait in the kernel's queue while a worker is being replaced.
import { rmSync } from 'node:fs';
import net from 'node:net';
import { messageOf } from '../../base/diagnostics.js';
import { fileOf, ipEndpoint, type Endpoint } from '../../net/address.js';
import type { Driver, ListeningSocket, ListenOptions } from '../../net/driver.js';
import { bindShared } from '../../net/shared-port.js';
import type { Port } from '../../runtime/ports/port.js';
import { Parcel, type Handle } from '../channel.js';

/** For a socket that is bound already. The driver would wait to look for a Unix socket's file. */
const NOWHERE = ipEndpoint('0.0.0.0', 0);

/** As node:cluster wraps an fd. A net.Server would begin to accept. */
function handleOf(fd: number): Handle {
  const { _createServerHandle: create } = net as unknown as {
    _createServerHandle(host: null, port: null, family: null, fd: number): Handle;
  };
  return create(null, null, null, fd);
}

interface Held {
  readonly socket: ListeningSocket;
  /** It is never closed, as the driver closes the fd. */
  parcel?: Parcel;
}

export interface SocketUsers {
  socketOpened(key: string): void;
  /** Resolves once no worker has it. */
  socketClosed(key: string): Promise<unknown>;
}

export class Sockets {
  private readonly byKey = new Map<string, Held[]>();
  private closing: Promise<unknown> = Promise.resolve();

  constructor(
    /** The native one. */
    private readonly driver: Driver,
    private readonly count: number,
    private readonly users: SocketUsers,
  ) {}

  /** A TCP address has a socket for each worker. Any other has one, which they share. */
  lend(key: string, slot: number): Parcel | undefined {
    const all = this.byKey.get(key);
    const held = all?.[slot % all.length];
    return held && (held.parcel ??= new Parcel(handleOf(held.socket.fd)));
  }

  async open(
    { bind: { key } }: Port,
    endpoint: Endpoint,
    options: ListenOptions,
  ): Promise<ListeningSocket> {
    // An address is free only when the workers have let go of it too.
    await this.closing;
    const inherited = options.fd !== undefined;
    const sockets = inherited ? [await this.hold(options)] : await this.bindAll(endpoint, options);
    const file = inherited ? null : fileOf(endpoint);
    this.byKey.set(
      key,
      sockets.map((socket) => ({ socket })),
    );
    this.users.socketOpened(key);
    const close = (): void => {
      this.byKey.delete(key);
      const released = this.users.socketClosed(key);
      // Until then an fd may still be waiting to be sent.
      const closed = released.then(() => sockets.forEach((socket) => socket.close()));
      this.closing = Promise.all([this.closing, closed]).then(() => undefined);
      if (file !== null) this.removeFile(file);
    };
    const [{ fd, local }] = sockets;
    return { fd, local: endpoint.family === 'unix' && !inherited ? endpoint : local, close };
  }

  private async bindAll(endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket[]> {
    // SO_REUSEPORT would quietly join another process's sockets. A plain one fails, or picks the port.
    const probe = await this.driver.listen(endpoint, options);
    probe.close();
    const chosen = { ...endpoint, port: probe.local.port };
    const hold = (fd: number): Promise<ListeningSocket> => this.hold({ ...options, fd });
    const sockets: ListeningSocket[] = [];
    try {
      while (sockets.length < (endpoint.family === 'unix' ? 1 : this.count))
        sockets.push(await bindShared(chosen, options.ipv6Only === true, hold));
    } catch (error) {
      for (const socket of sockets) socket.close();
      throw error;
    }
    return sockets;
  }

  private async hold(options: ListenOptions): Promise<ListeningSocket> {
    const socket = await this.driver.listen(NOWHERE, options);
    socket.setAccepting?.(false);
    return socket;
  }

  private removeFile(path: string): void {
    try {
      rmSync(path, { force: true });
    } catch (error) {
      this.driver.diagnostics.debug('net', messageOf(error));
    }
  }
}
