// Opens one connection to a server within the timeout, adds its mux, and gives it to those who wait.
import { Timer, type TimerOwner } from '../base/clock.js';
import { loadPart } from '../base/load.js';
import { Failure } from '../http/failure.js';
import { H1Upstream } from '../http/h1/upstream.js';
import type { UpstreamConnection } from '../http/mux.js';
import { RawUpstream } from '../http/raw.js';
import type { Socket } from '../net/socket.js';
import { Link, type LinkEvents } from './link.js';
import type { Subpool } from './subpool.js';

/** None is called from within the constructor. */
export interface DialEvents {
  onDialed(connection: UpstreamConnection): void;
  /** The connection has come, and has no room for this stream. */
  onDialFull(): void;
  onDialFailure(failure: Failure): void;
}

export class Dial implements TimerOwner, LinkEvents {
  /** Several, if the connection is expected to carry them all. */
  readonly waiters = new Set<DialEvents>();
  private readonly timer: Timer;
  private readonly link: Link;
  private readonly http3: boolean;
  /** An HTTP/2 or HTTP/3 connection whose server has not yet sent its settings. */
  private greeting: UpstreamConnection | null = null;

  constructor(
    private readonly subpool: Subpool,
    private readonly tcp: boolean,
    timeout: number,
  ) {
    const { target, transport, server } = subpool.pool;
    const { driver, secrets } = server.cluster;
    this.timer = new Timer(driver.clock, this);
    this.timer.start(timeout);
    this.http3 = transport.quic !== null;
    this.link = new Link(
      { driver, secrets, target, transport, leg: subpool.leg, opaque: tcp, limits: subpool.http2 },
      this,
    );
    this.link.start();
  }

  leave(waiter: DialEvents): void {
    if (this.waiters.delete(waiter) && this.waiters.size === 0) this.cancel();
  }

  onTimer(): void {
    this.onLinkFailure(
      new Failure('connect_timeout', `ETIMEDOUT, waiting for ${this.link.stage}`, 'unsent'),
    );
  }

  /** Those after the waiter that threw are still waiting. */
  onTimerException(): void {
    this.onTimer();
  }

  onLinkFailure(failure: Failure): void {
    const { server } = this.subpool.pool;
    if (failure.kind === 'tls_failed')
      server.cluster.driver.complaints.warn(
        'tls',
        `${server.cluster.name}/${server.name}: ${failure.detail}`,
      );
    this.cancel();
    for (const waiter of this.waiters) {
      this.waiters.delete(waiter);
      waiter.onDialFailure(failure);
    }
  }

  onLinked(socket: Socket): void {
    const { subpool } = this;
    const { http3 } = this;
    if (http3 && this.tcp) {
      socket.close();
      const detail = 'a TCP session cannot go to an HTTP/3 server';
      return this.onLinkFailure(new Failure('connect_failed', detail, 'unsent'));
    }
    const http2 =
      !this.tcp &&
      (subpool.protocol ?? (socket.tls?.alpn === 'h2' ? 'http2' : 'http1')) === 'http2';
    subpool.onOpened(http2);
    socket.resume();
    if (!this.tcp && subpool.protocol === 'fastcgi') {
      const { FastcgiUpstream } = loadPart(() => import('../extensions/fastcgi/upstream.js'));
      return this.share(new FastcgiUpstream(socket, subpool, subpool.pool.settings.maxIdle > 0));
    }
    if (!http2 && !http3)
      return this.share(
        this.tcp
          ? new RawUpstream(socket, subpool)
          : new H1Upstream(socket, subpool, subpool.pool.settings.maxIdle > 0),
      );
    const version = http3 ? 'HTTP/3' : 'HTTP/2';
    const Mux = http3
      ? loadPart(() => import('../http/h3/index.js')).H3Upstream
      : loadPart(() => import('../http/h2/index.js')).H2Upstream;
    this.link.stage = `the server's ${version} settings`;
    this.greeting = new Mux(socket, subpool, (problem) => {
      const connection = this.greeting;
      this.greeting = null;
      if (connection === null) return;
      if (problem === null && connection.available) this.share(connection);
      else
        this.onLinkFailure(
          new Failure(
            'connect_failed',
            `no ${version}: ${problem ?? 'the server allows no streams'}`,
            'unsent',
          ),
        );
    });
  }

  private share(connection: UpstreamConnection): void {
    this.timer.cancel();
    this.subpool.onDialEnd(this, connection);
    for (const waiter of this.waiters) {
      this.waiters.delete(waiter);
      if (connection.available) waiter.onDialed(connection);
      else waiter.onDialFull();
    }
  }

  private cancel(): void {
    const { greeting } = this;
    this.greeting = null;
    this.timer.cancel();
    this.link.cancel();
    greeting?.close();
    this.subpool.onDialEnd(this, null);
  }
}
