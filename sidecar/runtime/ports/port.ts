// A listening socket, and the connections that came through it.
import { lookup } from 'node:dns/promises';
import { chmodSync } from 'node:fs';
import { loadPart } from '../../base/load.js';
import { Failure } from '../../http/failure.js';
import { H1Downstream } from '../../http/h1/downstream.js';
import type { RequestHead } from '../../http/message.js';
import type { Downstream, DownstreamConnection, DownstreamHost } from '../../http/mux.js';
import type * as Http2 from '../../http/h2/index.js';
import type * as Http3 from '../../http/h3/index.js';
import { RawDownstream } from '../../http/raw.js';
import { Session } from '../../http/session.js';
import type { Mode, Protocol } from '../../model/generated/types.js';
import { rawOptions, SocketOptions } from '../../net/socket-options.js';
import {
  formatAddress,
  ipEndpoint,
  UNNAMED,
  type Address,
  type Endpoint,
} from '../../net/address.js';
import type { Driver, ListeningSocket, ListenOptions } from '../../net/driver.js';
import type * as Redirects from '../../net/original-destination.js';
import type { Socket } from '../../net/socket.js';
import { admit } from '../../stream/admission.js';
import { MAX_HOPS, type Listener, type ListenerSettings } from '../../stream/listener.js';
import { Stream } from '../../stream/stream.js';
import type { BindSettings } from '../compile/binds.js';
import type * as Handshakes from './handshake.js';
import { Intake } from './intake.js';
import { setOwner } from './socket-files.js';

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

/** Opens a port's socket in the driver's place, where several processes share it. */
export type Opener = (
  port: Port,
  endpoint: Endpoint,
  options: ListenOptions,
) => Promise<ListeningSocket>;

export class Port implements DownstreamHost {
  /** Where it listens, or last listened. */
  local = UNNAMED;
  readonly connections = new Set<DownstreamConnection>();
  private readonly intake = new Intake(this);
  /** It is closed for good, and what was still shaking hands must drain too. */
  private draining = false;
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
  async open(driver: Driver, opener: Opener | null): Promise<void> {
    const { address, backlog, fd, key, internal, quic, ipv6Only } = this.bind;
    if (internal) return this.openEntrance();
    try {
      const onAccept = (socket: Socket): void => this.intake.offer(socket);
      const [endpoint, options] = [await resolve(address), { backlog, fd, ipv6Only, onAccept }];
      if (quic !== null && opener !== null)
        throw new Error('HTTP/3 is not supported with --workers');
      this.socket = await (quic?.listen(this, driver, endpoint, onAccept) ??
        opener?.(this, endpoint, options) ??
        driver.listen(endpoint, options));
      this.local = this.socket.local;
      this.rebind(this.bind);
    } catch (error) {
      this.socket?.close();
      this.socket = null;
      const { code = '', message } = error as NodeJS.ErrnoException;
      const cause = code in BIND_ERRORS ? `${BIND_ERRORS[code]} (${code})` : message;
      throw new Error(`cannot listen on ${key.split(' ')[0]}: ${cause}`, { cause: error });
    }
  }

  private openEntrance(): void {
    const { name, shared } = this.owner;
    const enter = (from: Session): void => this.accept(from.socket, from);
    const close = (): void =>
      void (shared.entrances.get(name) === enter && shared.entrances.delete(name));
    shared.entrances.set(name, enter);
    this.socket = { fd: -1, local: UNNAMED, close };
  }

  /** Gives a connection to the listener that a chain has named. */
  handOn(handshake: DownstreamConnection, name: string | undefined): void {
    const { session } = handshake;
    const { shared, counters } = this.owner;
    const enter = session.hops < MAX_HOPS ? shared.entrances.get(name ?? '') : undefined;
    if (enter === undefined) {
      counters.countFailure('no_route');
      session.socket.reset();
      return this.onClosed(handshake);
    }
    this.release(handshake);
    enter(session);
  }

  /** Takes over the settings of a newer bind of the same socket. */
  rebind(bind: BindSettings): void {
    this.bind = bind;
    if (bind.quic !== null) bind.quic.localPort = this.local.port;
    const { family, host } = bind.address;
    if (bind.socket !== undefined && this.socket !== null && !bind.internal)
      new SocketOptions('a socket option').apply(
        this.socket.fd,
        rawOptions(bind.socket, this.local, true),
      );
    if (family !== 'unix' || !/^[^\0]/.test(host)) return;
    if (bind.fileMode !== undefined) chmodSync(host, bind.fileMode);
    setOwner(host, bind.fileUser, bind.fileGroup);
  }

  /** Where the driver can, further clients then wait in the kernel's queue. */
  setAccepting(accepting: boolean): void {
    this.socket?.setAccepting?.(accepting);
  }

  /** Stops accepting. Its connections go on. */
  close(): void {
    this.intake.close();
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
    this.draining = this.socket === null;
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
    connection.session.close();
    this.release(connection);
  }

  private release(connection: DownstreamConnection): void {
    this.connections.delete(connection);
    this.owner.counters.activeConnections--;
    this.owner.shared.connections--;
    this.owner.shared.gate.wake();
    if (this.socket === null && this.connections.size === 0) this.onUnused(this);
  }

  /** Gives a connection that has finished its handshakes a mux, if the session rules let it in. */
  serve(handshake: DownstreamConnection): void {
    const { session } = handshake;
    session.idleSince = session.socket.driver.clock.now;
    if (!this.passesSessionRules(session)) return this.onClosed(handshake);
    this.connections.delete(handshake);
    this.startMux(session, this.settings.mode, this.bind.protocol);
  }

  replace(old: DownstreamConnection, protocol: Protocol | undefined, bytes: Buffer): void {
    this.connections.delete(old);
    old.session.socket.pushBack(bytes);
    this.startMux(old.session, 'http', protocol);
  }

  /** `from` is what it was to the listener that has handed it on. */
  accept(socket: Socket, from: Session | null = null): void {
    const { owner, bind } = this;
    const {
      counters,
      settings: { rules, mode, chains },
    } = owner;
    const session = new Session(socket, bind, this.connections);
    if (from !== null) {
      const { source, givenDestination, proxyHeader, watchers, trackers, variables } = from;
      Object.assign(session, {
        source,
        givenDestination,
        proxyHeader,
        watchers,
        trackers,
        variables,
        hops: from.hops + 1,
      });
    }
    counters.connections++;
    counters.connectionRate.add(session.acceptedAt);
    if (bind.originalDestination !== null && session.givenDestination === null) {
      session.givenDestination = bind.originalDestination(socket);
      if (this.refusesLoop(session)) return session.close();
    }
    if (rules !== null && !admit(owner, rules.connection, session)) {
      counters.deniedConnections++;
      return session.close();
    }
    session.connectionSource = session.source;
    session.connectionDestination = session.givenDestination;
    const secured = bind.tls === null || bind.quic !== null;
    const ready = chains === null && secured && !bind.acceptProxy && !session.expectsProxy;
    if (ready && !this.passesSessionRules(session)) return session.close();
    if (++counters.activeConnections > counters.maxConnections)
      counters.maxConnections = counters.activeConnections;
    owner.shared.connections++;
    if (ready) this.startMux(session, mode, bind.protocol);
    else
      this.start(
        new (loadPart<typeof Handshakes>('runtime/ports/handshake.js').Handshake)(session, this),
      );
  }

  private refusesLoop({ socket, destination }: Session): boolean {
    const { isLoop } = loadPart<typeof Redirects>('net/original-destination.js');
    if (!isLoop(socket, destination)) return false;
    this.owner.counters.countFailure('loop');
    socket.driver.complaints.warn(
      'listener',
      `${this.owner.name}: our own connection to ${formatAddress(destination)} was redirected back to us; ` +
        `the rules must leave uid ${process.geteuid?.()} alone, as "pillion intercept --uid" does`,
    );
    socket.reset();
    return true;
  }

  private passesSessionRules(session: Session): boolean {
    const { rules } = this.settings;
    if (rules === null || admit(this.owner, rules.session, session)) return true;
    this.owner.counters.deniedSessions++;
    return false;
  }

  private startMux(session: Session, mode: Mode, given: Protocol | undefined): void {
    const alpn = session.socket.tls?.alpn;
    const protocol = given ?? (alpn === 'h2' ? 'http2' : alpn ? 'http1' : undefined);
    if (protocol === 'http3')
      this.start(new (loadPart<typeof Http3>('http/h3/index.js').H3Downstream)(session, this));
    else if (mode === 'tcp') this.start(new RawDownstream(session, this));
    else if (protocol === 'http2')
      this.start(new (loadPart<typeof Http2>('http/h2/index.js').H2Downstream)(session, this));
    else this.start(new H1Downstream(session, this, protocol === undefined ? '' : null));
  }

  private start(connection: DownstreamConnection): void {
    this.connections.add(connection);
    connection.start();
    if (this.draining && this.connections.has(connection)) connection.drain();
  }
}
