// What a socket driver offers, and the end-of-turn work that both drivers share.
import { lstat, unlink } from 'node:fs/promises';
import type { Clock } from '../base/clock.js';
import type { Diagnostics } from '../base/diagnostics.js';
import { Exceptions } from '../base/exceptions.js';
import { loadPart } from '../base/load.js';
import { Throttle } from '../base/throttle.js';
import type { Endpoint } from './address.js';
import { BufferPool } from './byte-queue.js';
import type { Dials } from './dials.js';
import { NO_HANDLER, type Socket, type SocketHandler } from './socket.js';
import { Tallies } from './tallies.js';
import { WriteStage } from './write-stage.js';

/** The code with which a socket is ended after an exception. */
export const INTERNAL_ERROR = 'EINTERNAL';

export type DriverName = 'native' | 'node';

export interface ListenOptions {
  backlog: number;
  ipv6Only?: boolean;
  /** SO_REUSEPORT. It needs the addon, on either driver. */
  reusePort?: boolean;
  /** An inherited socket that is bound already. The endpoint is then of no account. */
  fd?: number;
  /** Must give the socket a handler, or close it, before it returns. */
  onAccept(socket: Socket): void;
}

/** A level, a name and a value, as setsockopt(2) takes them. */
export type RawOption = readonly [level: number, name: number, value: Buffer];

export interface ConnectOptions {
  /** The local address. */
  readonly source: Endpoint | null;
  /** Only the native driver can set these before it connects. */
  readonly options: readonly RawOption[];
}

export interface ListeningSocket {
  readonly fd: number;
  /** Node's own sockets cannot do this. */
  setAccepting?(accepting: boolean): void;
  /** With the port that the kernel chose, if 0 was asked for. */
  readonly local: Endpoint;
  close(): void;
}

export abstract class Driver {
  abstract readonly name: DriverName;
  readonly buffers = new BufferPool();
  readonly tallies = new Tallies();
  /** Node's sockets read into this, one at a time. */
  readonly readBuffer = Buffer.allocUnsafeSlow(64 * 1024);
  /** Every connected socket, those that are still flushing after a close included. */
  readonly sockets = new Set<Socket>();
  /** Goes up whenever writes are flushed: what was written under the current number has not left. */
  round = 0;
  /** For what peers do wrong. */
  readonly complaints: Throttle;
  /** For what the sidecar does wrong. */
  readonly exceptions: Exceptions;
  /** Null until a bind takes redirected connections. */
  dials: Dials | null = null;
  /** Every TCP socket that listens has `reusePort`, so that a successor can bind beside it. */
  sharesPorts = false;
  private knownStage: WriteStage | null = null;
  private queue: Socket[] = [];
  /** `settle` is sure to run soon. */
  protected settleDue = false;
  private onEmpty: (() => void) | null = null;

  constructor(
    readonly clock: Clock,
    readonly diagnostics: Diagnostics,
  ) {
    this.complaints = new Throttle(clock, diagnostics);
    this.exceptions = new Exceptions(clock, diagnostics);
    clock.onException = (error) => this.exceptions.report('sidecar', error);
  }

  /** The handler hears `onConnect` or `onError`, never before this returns. */
  abstract connect(endpoint: Endpoint, handler: SocketHandler, options?: ConnectOptions): Socket;
  protected abstract bind(endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket>;
  /** Runs before each round of `Socket.settle`, for work that is cheaper done for all at once. */
  protected beforeRound(): void {}
  protected afterSettle(): void {}

  get stage(): WriteStage {
    return (this.knownStage ??= new WriteStage());
  }

  /** Rejects with an error whose `code` is like "EADDRINUSE". */
  async listen(endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket> {
    if (endpoint.family === 'unix' && (await this.isAbandoned(endpoint))) {
      await unlink(endpoint.host);
    }
    const shares = options.reusePort || (this.sharesPorts && endpoint.port !== 0);
    if (!shares || options.fd !== undefined) return this.bind(endpoint, options);
    const { bindShared } = loadPart(() => import('./shared-port.js'));
    return bindShared(endpoint, options.ipv6Only === true, (fd) =>
      this.bind(endpoint, { ...options, fd }),
    );
  }

  /** Whether the kernel is known to hold bytes that the peer has not acknowledged. */
  awaitsAcknowledgement?(fd: number): boolean;

  /** Resolves when no socket is left. */
  whenEmpty(): Promise<void> {
    if (this.sockets.size === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onEmpty = resolve));
  }

  /** Resets whatever is still open, and lets the process exit. */
  close(): void {
    this.settle();
    for (const socket of this.sockets) socket.reset();
    this.settle();
  }

  forget(socket: Socket): void {
    this.sockets.delete(socket);
    if (this.sockets.size === 0) this.onEmpty?.();
  }

  schedule(socket: Socket): void {
    if (socket.scheduled) return;
    socket.scheduled = true;
    this.queue.push(socket);
    this.requestSettle();
  }

  /** A bug in the handling of one socket must not take the others down. */
  contain(socket: Socket, error: unknown): void {
    this.exceptions.report('net', error);
    this.exceptions.attempt('net', () => socket.abort(INTERNAL_ERROR));
  }

  protected requestSettle(): void {
    if (this.settleDue) return;
    this.settleDue = true;
    setImmediate(() => {
      this.clock.tick();
      this.settle();
    });
  }

  protected settle(): void {
    this.settleDue = true;
    while (this.queue.length > 0) {
      this.flushStage();
      const sockets = this.queue;
      this.queue = [];
      for (let i = 0; i < sockets.length; i++) sockets[i].scheduled = false;
      this.round = (this.round + 1) & 0x3fffffff;
      this.beforeRound();
      for (let i = 0; i < sockets.length; i++) {
        try {
          sockets[i].settle();
        } catch (error) {
          this.contain(sockets[i], error);
        }
      }
    }
    this.afterSettle();
    this.settleDue = false;
  }

  /** A write may tell its handler that the socket is blocked. */
  private flushStage(): void {
    const socket = this.knownStage?.socket ?? null;
    if (socket === null) return;
    try {
      this.stage.flush();
    } catch (error) {
      this.contain(socket, error);
    }
  }

  /** Whether the path is a socket file left behind by a process that is gone. */
  private async isAbandoned(endpoint: Endpoint): Promise<boolean> {
    const status = await lstat(endpoint.host).catch(() => null);
    if (!status?.isSocket()) return false;
    return new Promise((resolve) => {
      const probe = this.connect(endpoint, {
        ...NO_HANDLER,
        onConnect() {
          probe.close();
          resolve(false);
        },
        onError: (code) => resolve(code === 'ECONNREFUSED'),
      });
    });
  }
}
