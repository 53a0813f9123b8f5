// A listening socket, and the connections that came through it.
import { lookup } from 'node:dns/promises';
import { chmodSync } from 'node:fs';
import { loadPart } from '../../base/load.js';
import { ATTACHMENTS } from '../../http/attachments.js';
import { Failure } from '../../http/failure.js';
import { H1Downstream } from '../../http/h1/downstream.js';
import type { RequestHead } from '../../http/message.js';
import type { Downstream, DownstreamConnection, DownstreamHost } from '../../http/mux.js';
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
import type { Socket } from '../../net/socket.js';
import { countWhileOpen, ownCounters } from '../../stream/bind-counters.js';
import { admit } from '../../stream/admission.js';
import {
  MAX_HOPS,
  type Greeting,
  type Listener,
  type ListenerSettings,
} from '../../stream/listener.js';
import { Stream } from '../../stream/stream.js';
import type { BindSettings } from '../compile/binds.js';
import type { Dialer } from './dialer.js';
import type * as Handshakes from './handshake.js';
import { Intake } from './intake.js';
import type * as Reviews from './review.js';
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

/** How a connection came to a chain's listener. */
export interface Handover {
  /** Where it was accepted, and what it was there. */
  readonly port: Port;
  readonly session: Session;
  readonly greeting: Greeting | null;
}

const handshakes = (): typeof Handshakes => loadPart(() => import('./handshake.js'));
const reviews = (): typeof Reviews => loadPart(() => import('./review.js'));

export class Port implements DownstreamHost {
  /** Where it listens, or last listened. */
  local = UNNAMED;
  readonly connections = new Set<DownstreamConnection>();
  private readonly intake = new Intake(this);
  /** It is closed for good, and what was still shaking hands must drain too. */
  private draining = false;
  private socket: ListeningSocket | null = null;
  private dialer: Dialer | null = null;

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
    const { address, backlog, fd, key, internal, quic, ipv6Only, reusePort, reverseServer } =
      this.bind;
    if (internal) return this.openEntrance();
    if (reverseServer !== null) {
      if (opener !== null) throw new Error('a reverse bind is not supported with --workers');
      const dialers = loadPart(() => import('./dialer.js'));
      this.socket = this.dialer = new dialers.Dialer(this, driver, reverseServer);
      return;
    }
    try {
      const onAccept = (socket: Socket): void => this.intake.offer(socket);
      const endpoint = await resolve(address);
      const options = { backlog, fd, ipv6Only, reusePort, onAccept };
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
  handOn(
    handshake: DownstreamConnection,
    name: string | undefined,
    greeting: Greeting | null,
  ): void {
    const { session } = handshake;
    const { shared, counters } = this.owner;
    const enter = session.hops < MAX_HOPS ? shared.entrances.get(name ?? '') : undefined;
    if (enter === undefined) {
      counters.countFailure('no_route');
      session.socket.reset();
      return this.onClosed(handshake);
    }
    const earlier = session.handover as Handover | null;
    const handover = {
      port: this,
      session,
      ...earlier,
      greeting: greeting ?? earlier?.greeting ?? null,
    };
    session.handover = handover satisfies Handover;
    this.release(handshake);
    enter(session);
  }

  /** Takes over the settings of a newer bind of the same socket. */
  rebind(bind: BindSettings): void {
    this.bind = bind;
    if (bind.quic !== null) bind.quic.localPort = this.local.port;
    if (this.dialer !== null) return this.dialer.reopen();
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

  /** Each connection is asked at a random time within `spread` ms, or never if that is Infinity. */
  drain(spread = 0): void {
    if (spread === Infinity) return;
    this.draining = this.socket === null;
    for (const connection of this.connections) {
      if (spread === 0) connection.drain();
      else this.drainAfter(connection, Math.random() * spread);
    }
  }

  private drainAfter(connection: DownstreamConnection, delay: number): void {
    const { session } = connection;
    const timer = session.socket.driver.clock.after(delay, () => {
      if (this.connections.has(connection)) connection.drain();
    });
    session.watch({ onClose: () => timer.cancel() });
  }

  kill(reason: string): void {
    for (const connection of this.connections) connection.kill(new Failure('killed', reason));
  }

  /** After an update: a connection that would not be let in now takes no new request. */
  review(connection: DownstreamConnection): void {
    const { session } = connection;
    if (session.refusal !== null) return;
    if (connection instanceof handshakes().Handshake) {
      session.awaitsReview = true;
      return;
    }
    const isTcp = connection instanceof RawDownstream;
    const speech = connection instanceof H1Downstream ? 'http/1.1' : 'h2c';
    const standing = reviews().review(session, this, isTcp ? 'tcp' : speech);
    if ('refusal' in standing) return this.expel(connection, standing.refusal);
    if (isTcp) return;
    const { listener } = standing;
    const moves = listener !== this.owner;
    if (moves && listener.settings.mode === 'tcp') connection.drain();
    else session.successor = moves ? listener : null;
  }

  /** What is in flight gets the time of a drain. A TCP session has no requests to tell apart, so it ends. */
  private expel(connection: DownstreamConnection, reason: string): void {
    const { session } = connection;
    const failure = new Failure('denied', this.refuse(session, reason), 'answered', 0);
    const idle = connection instanceof H1Downstream && connection.streams.length === 0;
    if (idle || connection instanceof RawDownstream) return connection.kill(failure);
    const { clock } = session.socket.driver;
    const timer = clock.after(this.settings.drainTimeout, () => connection.kill(failure));
    session.watch({ onClose: () => timer.cancel() });
    connection.drain();
  }

  private refuse(session: Session, reason: string): string {
    session.refusal = `the connection is no longer allowed: ${reason}`;
    this.countDeniedSession();
    const client = `${this.owner.name}: ${formatAddress(session.source)}`;
    session.socket.driver.complaints.warn('listener', `${client}: ${session.refusal}`);
    return session.refusal;
  }

  openStream(downstream: Downstream, request: RequestHead | null, tcp: boolean): Stream {
    const listener = (downstream.session.successor as Listener | null) ?? this.owner;
    return new Stream(listener, downstream, request, tcp ? 'tcp' : 'http');
  }

  onClosed(connection: DownstreamConnection): void {
    const { session } = connection;
    try {
      this.settings.log?.onClosed(this.owner, session);
      if (session.streams === 0)
        for (const filter of this.settings.filters) filter.onUnserved?.(this.owner, session);
    } catch (error) {
      // A connection that stayed in the count would hold up limits and drains for good.
      session.socket.driver.exceptions.report('log', error);
    }
    session.close();
    this.release(connection);
  }

  private countDeniedSession(): void {
    this.owner.counters.deniedSessions++;
    const own = ownCounters(this.owner, this.bind);
    if (own !== null) own.deniedSessions++;
  }

  private release(connection: DownstreamConnection): void {
    this.connections.delete(connection);
    this.countOut();
  }

  private countOut(): void {
    this.dialer?.reopen();
    this.owner.counters.activeConnections--;
    this.owner.shared.connections--;
    this.owner.shared.gate.wake();
    if (this.socket === null && this.connections.size === 0) this.onUnused(this);
  }

  /** Gives a connection that has finished its handshakes a mux, if the session rules let it in. */
  serve(handshake: DownstreamConnection): void {
    const { session } = handshake;
    session.idleSince = session.socket.driver.clock.now;
    const { tls, driver } = session.socket;
    if (tls !== null) driver.tallies.clientHandshakes.add(tls.resumed, driver.clock.now);
    if (!this.passesSessionRules(session)) return this.onClosed(handshake);
    this.connections.delete(handshake);
    if (session.socket.tls !== null)
      for (const filter of this.settings.filters) filter.onSecure?.(session.socket);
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
        handover: from.handover,
        awaitsReview: from.awaitsReview,
      });
    }
    session.diverted =
      from?.diverted ??
      (bind.socket?.transparent === true && socket.local.port !== this.local.port);
    // QUIC has shaken hands before it comes here, out of the sight of any review.
    if (bind.quic !== null) session.awaitsReview = true;
    const own = ownCounters(owner, bind);
    if (own !== null) own.connections++;
    counters.connections++;
    counters.connectionRate.add(session.acceptedAt);
    if (bind.originalDestination !== null && session.givenDestination === null) {
      session.givenDestination = session.originalDestination = bind.originalDestination(socket);
      if (this.refusesLoop(session)) return session.close();
    }
    if (rules !== null && !admit(owner, rules.connection, session)) {
      counters.deniedConnections++;
      if (own !== null) own.deniedConnections++;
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
    if (own !== null) countWhileOpen(own, session);
    if (ready) this.startMux(session, mode, bind.protocol);
    else this.start(new (handshakes().Handshake)(session, this));
  }

  private refusesLoop({ socket, destination }: Session): boolean {
    const { isLoop } = loadPart(() => import('../../net/original-destination.js'));
    if (!isLoop(socket, destination)) return false;
    // A mesh's rules send a workload's calls to itself through its inbound chains, so that their policies apply.
    const { chains, direction } = this.settings;
    const callsItself = socket.remote.host === destination.host;
    if (callsItself && chains !== null && direction === 'inbound') return false;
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
    const standing = session.awaitsReview ? reviews().review(session, this, 'unknown') : null;
    if (standing !== null && 'refusal' in standing) {
      this.refuse(session, standing.refusal);
      session.socket.reset();
      return false;
    }
    const { rules } = this.settings;
    const passes = rules === null || admit(this.owner, rules.session, session);
    if (passes && this.passesFilters(session)) return true;
    this.countDeniedSession();
    return false;
  }

  private passesFilters(session: Session): boolean {
    for (const filter of this.settings.filters) {
      if (filter.admits?.(this.owner, session) !== false) continue;
      session.socket.reset();
      return false;
    }
    return true;
  }

  private startMux(session: Session, mode: Mode, given: Protocol | undefined): void {
    const { tls } = session.socket;
    // A protocol that stands for a preamble says nothing of what follows it.
    const alpn = tls?.preamble ? '' : tls?.alpn;
    const protocol = given ?? (alpn === 'h2' ? 'http2' : alpn ? 'http1' : undefined);
    if (protocol === 'http3')
      this.start(
        new (loadPart(() => import('../../http/h3/index.js')).H3Downstream)(session, this),
      );
    else if (mode === 'tcp') this.start(new RawDownstream(session, this));
    else if (protocol === 'http2' && ATTACHMENTS.has(session)) this.attach(session);
    else if (protocol === 'http2')
      this.start(
        new (loadPart(() => import('../../http/h2/index.js')).H2Downstream)(session, this),
      );
    else this.start(new H1Downstream(session, this, protocol === undefined ? '' : null));
  }

  /** It is a server's connection from here on. */
  private attach(session: Session): void {
    loadPart(() => import('./reverse.js')).attach(this.owner, session);
    session.close();
    this.countOut();
  }

  private start(connection: DownstreamConnection): void {
    this.connections.add(connection);
    if (this.settings.lifetime !== Infinity) this.limitLifetime(connection);
    connection.start();
    const { name, settings, shared } = this.owner;
    const drains = this.draining || shared.windingDown?.(name, settings);
    if (drains && this.connections.has(connection)) connection.drain();
  }

  private limitLifetime(connection: DownstreamConnection): void {
    const { session } = connection;
    const { clock } = session.socket.driver;
    const left = session.acceptedAt + this.settings.lifetime - clock.now;
    const timer = clock.after(Math.max(0, left), () => {
      if (!this.connections.has(connection)) return;
      if (!(connection instanceof RawDownstream)) return connection.drain();
      connection.kill(new Failure('deadline_exceeded', 'the session has reached its lifetime'));
    });
    session.watch({ onClose: () => timer.cancel() });
  }
}
