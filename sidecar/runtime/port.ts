// A listening socket, and the connections that came through it.
import { lookup } from 'node:dns/promises';
import { chmodSync } from 'node:fs';
import { Failure } from '../http/failure.js';
import { H1Downstream } from '../http/h1/downstream.js';
import type { RequestHead } from '../http/message.js';
import type { Downstream, DownstreamConnection, DownstreamHost } from '../http/mux.js';
import { RawDownstream } from '../http/raw.js';
import { Session } from '../http/session.js';
import { ipEndpoint, UNNAMED, type Address, type Endpoint } from '../net/address.js';
import type { Driver, ListeningSocket } from '../net/driver.js';
import type { Socket } from '../net/socket.js';
import { admit } from '../stream/admission.js';
import type { Listener, ListenerSettings } from '../stream/listener.js';
import { Stream } from '../stream/stream.js';
import type { BindSettings } from './compile/listener.js';

const BIND_ERRORS: Record<string, string | undefined> = {
  EADDRINUSE: 'the address is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission is denied',
  ENOENT: 'its folder does not exist',
  ENOTFOUND: 'the host name is not known',
};

async function resolve(address: Address): Promise<Endpoint> {
  if (address.family !== 'name') return address;
  const answers = await lookup(address.host, { all: true });
  const answer = answers.find(({ family }) => family === 4) ?? answers[0];
  return ipEndpoint(answer.address, address.port);
}

export class Port implements DownstreamHost {
  /** Where it listens, or last listened. */
  local = UNNAMED;
  readonly connections = new Set<DownstreamConnection>();
  private socket: ListeningSocket | null = null;

  constructor(
    public bind: BindSettings,
    private owner: Listener,
    /** Called when it neither listens nor has a connection. */
    private readonly onUnused: (port: Port) => void,
  ) {}

  get listener(): Listener {
    return this.owner;
  }

  get settings(): ListenerSettings {
    return this.owner.settings;
  }

  /** Throws an error that says why the address cannot be had. */
  async open(driver: Driver): Promise<void> {
    const { address, backlog, fd, key } = this.bind;
    try {
      const onAccept = (socket: Socket): void => this.accept(socket);
      this.socket = await driver.listen(await resolve(address), { backlog, fd, onAccept });
      this.local = this.socket.local;
      this.rebind(this.bind);
    } catch (error) {
      const { code = '', message } = error as NodeJS.ErrnoException;
      const cause = code in BIND_ERRORS ? `${BIND_ERRORS[code]} (${code})` : message;
      throw new Error(`cannot listen on ${key.split(' ')[0]}: ${cause}`, { cause: error });
    }
  }

  /** Takes over the settings of a newer bind of the same socket. */
  rebind(bind: BindSettings): void {
    this.bind = bind;
    const { family, host } = bind.address;
    if (bind.fileMode !== undefined && family === 'unix' && /^[^\0]/.test(host))
      chmodSync(host, bind.fileMode);
  }

  /** Stops accepting. Its connections go on. */
  close(): void {
    this.socket?.close();
    this.socket = null;
    if (this.connections.size === 0) this.onUnused(this);
  }

  /** Gives the socket and its connections to another listener. */
  handTo(listener: Listener): void {
    this.owner.counters.activeConnections -= this.connections.size;
    listener.counters.activeConnections += this.connections.size;
    this.owner = listener;
  }

  drain(): void {
    for (const connection of this.connections) connection.drain();
  }

  kill(reason: string): void {
    for (const connection of this.connections) connection.kill(new Failure('killed', reason));
  }

  openStream(downstream: Downstream, request: RequestHead | null, tcp: boolean): Stream {
    return new Stream(this.owner, downstream, request, tcp ? 'tcp' : 'http');
  }

  onClosed(connection: DownstreamConnection): void {
    this.settings.log?.onClosed(this.owner, connection.session);
    this.connections.delete(connection);
    this.owner.counters.activeConnections--;
    this.owner.shared.connections--;
    if (this.socket === null && this.connections.size === 0) this.onUnused(this);
  }

  private accept(socket: Socket): void {
    const { counters, settings } = this.owner;
    counters.connections++;
    const session = new Session(socket, this.bind);
    counters.connectionRate.add(session.acceptedAt);
    const { rules } = settings;
    if (rules !== null) {
      if (!admit(this.owner, rules.connection, session)) return void counters.deniedConnections++;
      if (!admit(this.owner, rules.session, session)) return void counters.deniedSessions++;
    }
    if (++counters.activeConnections > counters.maxConnections)
      counters.maxConnections = counters.activeConnections;
    this.owner.shared.connections++;
    const connection =
      settings.mode === 'tcp' ? new RawDownstream(session, this) : new H1Downstream(session, this);
    this.connections.add(connection);
    connection.start();
  }
}
