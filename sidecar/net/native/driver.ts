// The native socket driver: one call from the addon for a batch of reads, one back for the writes.
import { rmSync } from 'node:fs';
import type { Clock } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, UNNAMED, type Endpoint } from '../address.js';
import {
  Driver,
  type ConnectOptions,
  type ListeningSocket,
  type ListenOptions,
} from '../driver.js';
import { readLatin1 } from '../latin1.js';
import type { Socket, SocketHandler } from '../socket.js';
import {
  errorCode,
  EVENT_SIZE,
  EventKind,
  FAMILIES,
  loadAddon,
  localEndpoint,
  Watch,
  type Loop,
} from './addon.js';
import { Pipe } from './pipe.js';
import { NativeSocket } from './socket.js';
import { READ_SIZE, WriteBatch } from './write-batch.js';

const MAX_EVENTS = 1024;
/** How long a listening socket rests after a failed accept, which as a rule means no fd is free. */
const ACCEPT_PAUSE = 100;
/** The socket option, and where two counts lie in its struct. */
const TCP_INFO = { level: 6, name: 11, size: 148, unacked: 24, notSent: 144 };

interface Acceptor {
  readonly local: Endpoint;
  readonly options: ListenOptions;
  failing: boolean;
  watch: Watch;
}

export class NativeDriver extends Driver {
  readonly name = 'native';
  readonly batch = new WriteBatch();
  readonly loop: Loop;
  readonly pipe: Pipe;
  private readonly addon = loadAddon();
  private readonly events = new Int32Array(MAX_EVENTS * EVENT_SIZE);
  private readonly byFd: (NativeSocket | null)[] = [];
  private readonly acceptors = new Map<number, Acceptor>();
  /** The sockets that have a chain in the batch. */
  private writers: NativeSocket[] = [];
  /** Pairs of fd and reset flag. An fd reused within a batch would get another socket's events. */
  private readonly closing: number[] = [];
  private inBatch = false;

  constructor(clock: Clock, diagnostics: Diagnostics) {
    super(clock, diagnostics);
    const { arena, segments } = this.batch;
    const onEvents = (count: number): void => this.onEvents(count);
    this.loop = this.addon.create(arena, READ_SIZE, this.events, segments, onEvents);
    this.pipe = new Pipe(this.loop, this.buffers, this.tallies);
  }

  connect(endpoint: Endpoint, handler: SocketHandler, options?: ConnectOptions): Socket {
    const fd =
      options === undefined
        ? this.loop.connect(FAMILIES[endpoint.family], endpoint.host, endpoint.port, -1)
        : this.connectWith(endpoint, options);
    const socket = new NativeSocket(this, fd, Watch.Connect, endpoint, null);
    socket.handler = handler;
    if (fd >= 0) this.register(socket);
    else setImmediate(() => this.dispatch(socket, EventKind.Error, fd, 0));
    return socket;
  }

  override close(): void {
    super.close();
    this.loop.stop();
  }

  override awaitsAcknowledgement(fd: number): boolean {
    const info = Buffer.alloc(TCP_INFO.size);
    if (this.addon.getOption(fd, TCP_INFO.level, TCP_INFO.name, info) < 0) return false;
    return info.readUInt32LE(TCP_INFO.unacked) > 0 || info.readUInt32LE(TCP_INFO.notSent) > 0;
  }

  enlist(socket: NativeSocket): void {
    this.writers.push(socket);
    this.schedule(socket);
  }

  /** Hears no more of the fd, and leaves it open. */
  disown(fd: number): void {
    this.byFd[fd] = null;
  }

  closeSoon(fd: number, reset: boolean): void {
    this.byFd[fd] = null;
    this.closing.push(fd, reset ? 1 : 0);
    this.requestSettle();
  }

  protected async bind(endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket> {
    const { family, host, port } = endpoint;
    const { backlog, fd: inherited } = options;
    const fd =
      inherited === undefined
        ? this.loop.listen(FAMILIES[family], host, port, backlog, options.ipv6Only ? 1 : 0)
        : this.loop.adopt(inherited, backlog);
    const named = family === 'unix' && inherited === undefined;
    if (fd < 0) throw Object.assign(new Error(errorCode(fd)), { code: errorCode(fd) });
    const local = named ? endpoint : localEndpoint(this.loop, fd);
    const acceptor = { local, options, failing: false, watch: Watch.Accept };
    this.acceptors.set(fd, acceptor);
    const close = (): void => {
      if (this.acceptors.get(fd) !== acceptor) return;
      this.acceptors.delete(fd);
      // Another process may hold an inherited socket too, which would keep it in the epoll set.
      this.watchAcceptor(fd, acceptor, false);
      if (named && host[0] !== '\0') this.removeFile(host);
      // Outside a batch the port is freed at once, so that it can be bound again straight away.
      if (this.inBatch) this.closeSoon(fd, false);
      else this.loop.close(fd, 0);
    };
    return {
      fd,
      local,
      close,
      setAccepting: (accepting) => this.watchAcceptor(fd, acceptor, accepting),
    };
  }

  protected override beforeRound(): void {
    const writers = this.writers;
    if (writers.length === 0) return;
    this.writers = [];
    this.loop.flush(this.batch.count);
    for (let i = 0; i < writers.length; i++) writers[i].collect();
    this.batch.clear();
  }

  protected override afterSettle(): void {
    const closing = this.closing;
    if (closing.length === 0) return;
    for (let i = 0; i < closing.length; i += 2)
      this.loop.close(closing[i], closing[i + 1] as 0 | 1);
    closing.length = 0;
  }

  /** Without its privileges the process may be unable to, and the socket must still close. */
  private removeFile(path: string): void {
    try {
      rmSync(path, { force: true });
    } catch (error) {
      this.diagnostics.debug('net', messageOf(error));
    }
  }

  private connectWith(
    { family, host, port }: Endpoint,
    { source, options }: ConnectOptions,
  ): number {
    const { addon } = this;
    const fd = addon.openStream(FAMILIES[family], host, port);
    if (fd < 0) return fd;
    const results = options.map((option) => addon.setOption(fd, ...option));
    if (source !== null)
      results.push(addon.bind(FAMILIES[source.family], source.host, source.port, fd));
    const error = results.find((result) => result < 0);
    if (error === undefined) return this.loop.connect(FAMILIES[family], host, port, fd);
    this.loop.close(fd, 0);
    return error;
  }

  private watchAcceptor(fd: number, acceptor: Acceptor, accepting: boolean): void {
    const wanted = accepting ? Watch.Accept : Watch.Nothing;
    if (wanted !== acceptor.watch) this.loop.watch(fd, acceptor.watch, wanted);
    acceptor.watch = wanted;
  }

  private register(socket: NativeSocket): void {
    while (this.byFd.length <= socket.fd) this.byFd.push(null);
    this.byFd[socket.fd] = socket;
  }

  private onEvents(count: number): void {
    const events = this.events;
    this.clock.tick();
    this.settleDue = this.inBatch = true;
    for (let at = 0; at < count * EVENT_SIZE; at += EVENT_SIZE) {
      const kind = events[at];
      const fd = events[at + 1];
      const socket = fd < this.byFd.length ? this.byFd[fd] : null;
      if (socket !== null) this.dispatch(socket, kind, events[at + 2], events[at + 3]);
      else if (kind === EventKind.Accepted) this.accept(at);
      else if (kind === EventKind.Error) this.rest(fd, events[at + 2]);
    }
    this.inBatch = false;
    this.settle();
  }

  private dispatch(socket: NativeSocket, kind: EventKind, a: number, b: number): void {
    try {
      if (kind === EventKind.Data) socket.onRead(a, b);
      else if (kind === EventKind.Readable) socket.onReadable();
      else if (kind === EventKind.End) socket.onInputEnd();
      else if (kind === EventKind.Connected) socket.onConnected();
      else if (kind === EventKind.Writable) this.schedule(socket);
      else socket.receiveEnding(errorCode(a));
    } catch (error) {
      this.contain(socket, error);
    }
  }

  private accept(at: number): void {
    const events = this.events;
    const acceptor = this.acceptors.get(events[at + 1]);
    const fd = events[at + 2];
    if (acceptor === undefined) return this.closeSoon(fd, true);
    acceptor.failing = false;
    const unix = acceptor.local.family === 'unix';
    const host = readLatin1(
      this.batch.arena,
      events[at + 3],
      events[at + 3] + (events[at + 4] >> 16),
    );
    const remote = unix ? UNNAMED : ipEndpoint(host, events[at + 4] & 0xffff);
    const wildcard = acceptor.local.host === '0.0.0.0' || acceptor.local.host === '::';
    const socket = new NativeSocket(this, fd, Watch.Read, remote, wildcard ? null : acceptor.local);
    this.register(socket);
    try {
      acceptor.options.onAccept(socket);
    } catch (error) {
      this.contain(socket, error);
    }
  }

  private rest(fd: number, errno: number): void {
    const acceptor = this.acceptors.get(fd);
    if (acceptor === undefined) return;
    if (!acceptor.failing) {
      const address = formatAddress(acceptor.local);
      this.diagnostics.warn('net', `cannot accept on ${address}: ${errorCode(errno)}`);
    }
    acceptor.failing = true;
    this.watchAcceptor(fd, acceptor, false);
    this.clock.after(ACCEPT_PAUSE, () => {
      if (this.acceptors.get(fd) === acceptor) this.watchAcceptor(fd, acceptor, true);
    });
  }
}
