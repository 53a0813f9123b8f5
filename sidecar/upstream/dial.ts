// Opens one connection to a server: resolves, connects within the timeout, and adds the mux.
import { Timer, type TimerOwner } from '../base/clock.js';
import { Failure, type FailureKind } from '../http/failure.js';
import { H1Upstream } from '../http/h1/upstream.js';
import type { UpstreamConnection } from '../http/mux.js';
import { RawUpstream } from '../http/raw.js';
import type { Endpoint } from '../net/address.js';
import { NO_HANDLER, type Socket } from '../net/socket.js';
import type { Pool } from './pool.js';

/** Neither is called from within the constructor. */
export interface DialEvents {
  onDialed(connection: UpstreamConnection): void;
  onDialFailure(failure: Failure): void;
}

export class Dial implements TimerOwner {
  private readonly timer: Timer;
  private socket: Socket | null = null;

  constructor(
    private readonly pool: Pool,
    private readonly tcp: boolean,
    private readonly events: DialEvents,
    timeout: number,
  ) {
    const cluster = pool.server.cluster;
    this.timer = new Timer(cluster.driver.clock, this);
    this.timer.start(timeout);
    pool.target.resolve(this.onResolved);
  }

  cancel(): void {
    this.timer.cancel();
    this.pool.target.cancel(this.onResolved);
    this.socket?.reset();
  }

  onTimer(): void {
    this.fail('connect_timeout', this.socket === null ? 'no answer from DNS' : 'ETIMEDOUT');
  }

  private readonly onResolved = (): void => {
    const { endpoints, error } = this.pool.target;
    if (endpoints.length === 0) this.fail('connect_failed', error);
    else this.connect(endpoints);
  };

  private connect([endpoint, ...others]: readonly Endpoint[]): void {
    const socket = this.pool.server.cluster.driver.connect(endpoint, {
      ...NO_HANDLER,
      onConnect: () => this.finish(socket, endpoint),
      onError: (code) =>
        others.length > 0 ? this.connect(others) : this.fail('connect_failed', code),
    });
    this.socket = socket;
  }

  private finish(socket: Socket, endpoint: Endpoint): void {
    const pool = this.pool;
    this.timer.cancel();
    pool.target.prefer(endpoint);
    pool.onOpened();
    const reusable = pool.server.cluster.settings.maxIdle > 0;
    this.events.onDialed(
      this.tcp ? new RawUpstream(socket, pool) : new H1Upstream(socket, pool, reusable),
    );
  }

  private fail(kind: FailureKind, detail: string): void {
    this.cancel();
    this.events.onDialFailure(new Failure(kind, detail, 'unsent'));
  }
}
