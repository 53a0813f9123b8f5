// Opens one connection to a server within the timeout, adds its mux, and gives it to those who wait.
import { Timer, type TimerOwner } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { UpstreamConnection } from '../http/mux.js';
import { RawUpstream } from '../http/raw.js';
import type { Protocol } from '../model/generated/types.js';
import type { Socket } from '../net/socket.js';
import { Link, type LinkEvents } from './link.js';
import { namesOf, openMux, protocolOn } from './muxes.js';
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
  /** An HTTP/2 or HTTP/3 connection whose server has not yet sent its settings. */
  private greeting: UpstreamConnection | null = null;

  constructor(
    private readonly subpool: Subpool,
    private readonly tcp: boolean,
    timeout: number,
  ) {
    const { target } = subpool;
    const { transport, server } = subpool.pool;
    const { driver, secrets } = server.cluster;
    this.timer = new Timer(driver.clock, this);
    this.timer.start(timeout);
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
    const { tls, driver } = socket;
    if (tls !== null) driver.tallies.serverHandshakes.add(tls.resumed, driver.clock.now);
    if (tls !== null)
      for (const filter of subpool.pool.server.cluster.settings.filters) filter.onSecure?.(socket);
    if (this.tcp) return this.openRaw(socket);
    const { transport, settings } = subpool.pool;
    const protocol = protocolOn(socket, transport, subpool.protocol);
    subpool.onOpened(protocol === 'http2');
    socket.resume();
    const plan = { socket, host: subpool, reusable: settings.maxIdle > 0, checked: null };
    const connection = openMux(protocol, plan, (problem) => this.onGreeted(protocol, problem));
    if (!connection.multiplexed) return this.share(connection);
    this.link.stage = `the server's ${namesOf(protocol).title} settings`;
    this.greeting = connection;
  }

  private openRaw(socket: Socket): void {
    const { subpool } = this;
    if (subpool.pool.transport.quic !== null) {
      socket.close();
      return this.fail('a TCP session cannot go to an HTTP/3 server');
    }
    subpool.onOpened(false);
    socket.resume();
    this.share(new RawUpstream(socket, subpool));
  }

  private onGreeted(protocol: Protocol, problem: string | null): void {
    const connection = this.greeting;
    this.greeting = null;
    if (connection === null) return;
    if (problem === null && connection.available) return this.share(connection);
    this.fail(`no ${namesOf(protocol).title}: ${problem ?? 'the server allows no streams'}`);
  }

  private fail(detail: string): void {
    this.onLinkFailure(new Failure('connect_failed', detail, 'unsent'));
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
