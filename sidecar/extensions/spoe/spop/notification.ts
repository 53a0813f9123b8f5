// One frame's way to a cluster's agents: balancing, the queue, retries and the timeout.
import { Timer, type TimerOwner } from '../../../base/clock.js';
import type { Cluster } from '../../../upstream/cluster.js';
import type { Pool } from '../../../upstream/pool.js';
import type { Waiter } from '../../../upstream/queue.js';
import type { Server } from '../../../upstream/server.js';
import {
  AgentConnection,
  ErrorCode,
  type AgentFailure,
  type Group,
  type Loss,
  type Question,
  type Terms,
} from './connection.js';
import { Status, type Assignment } from './frames.js';

const MAX_CONNECTIONS = 1024;

export type Result = readonly Assignment[] | AgentFailure;

/** The connections of one engine. */
export class Agents {
  private readonly groups = new WeakMap<Pool, Group>();

  constructor(private readonly terms: Terms) {}

  /** Null if the server has all the connections that it may, and none has room. */
  connectionTo({ pool }: Server): AgentConnection | null {
    let group = this.groups.get(pool);
    if (group === undefined) {
      group = { connections: new Set(), capacity: this.terms.maxWaiting };
      this.groups.set(pool, group);
    }
    for (const connection of group.connections) if (connection.available) return connection;
    if (group.connections.size >= MAX_CONNECTIONS) return null;
    return new AgentConnection(pool, this.terms, group);
  }
}

/** Stands in the cluster's queue while every server is full. */
class Place implements Waiter {
  readonly server = null;
  order = 0;
  heapIndex = -1;

  constructor(
    readonly key: number,
    readonly streamId: number,
    readonly onTurn: (server: Server | null) => void,
  ) {}
}

export class Notification implements Question, TimerOwner {
  private readonly timer: Timer;
  private readonly tried: Server[] = [];
  private readonly startedAt: number;
  private server: Server | null = null;
  private connection: AgentConnection | null = null;
  private place: Place | null = null;
  private hash = 0;
  private replayed = false;

  /** `done` runs once, perhaps from within `start`, and never after `cancel`. */
  constructor(
    private readonly agents: Agents,
    private readonly cluster: Cluster,
    private readonly streamId: number,
    readonly key: string,
    readonly frame: Buffer,
    private done: ((result: Result) => void) | null,
  ) {
    this.timer = new Timer(cluster.driver.clock, this);
    this.startedAt = cluster.driver.clock.now;
  }

  start(hash: number, timeout: number): void {
    this.hash = hash;
    this.cluster.liveCounters.begin(this.startedAt);
    this.timer.start(Math.min(timeout, this.cluster.settings.serverTimeout));
    this.dispatch();
  }

  cancel(): void {
    if (this.done === null) return;
    this.done = null;
    this.timer.cancel();
    this.leaveQueue();
    this.leaveServer();
    this.cluster.liveCounters.end(0, this.elapsed, 0, 0);
  }

  onTimer(): void {
    this.server?.liveCounters.countFailure('server_timeout');
    this.connection?.onStall();
    this.onAnswer({ code: ErrorCode.Timeout, detail: 'no answer in time' });
  }

  onAnswer(result: Result): void {
    const { done } = this;
    this.cancel();
    done?.(result);
  }

  onLoss(failure: AgentFailure, loss: Loss): void {
    const server = this.server as Server;
    const { retry } = this.cluster.settings;
    if (loss === 'stale' && !this.replayed) {
      this.replayed = true;
      return this.onFull();
    }
    server.liveCounters.countFailure(loss === 'unsent' ? 'connect_failed' : 'server_closed');
    if (loss !== 'unsent' || !retry.onConnect || this.tried.length >= retry.retries)
      return this.onAnswer(failure);
    this.tried.push(server);
    this.leaveServer();
    this.dispatch();
  }

  onFull(): void {
    this.connection = this.agents.connectionTo(this.server as Server);
    if (this.connection !== null) this.connection.ask(this);
    else this.onAnswer({ code: ErrorCode.Resources, detail: 'too many connections' });
  }

  private get elapsed(): number {
    return this.cluster.driver.clock.now - this.startedAt;
  }

  private dispatch(): void {
    const { cluster, tried } = this;
    const picked = cluster.pick(this.hash, tried.length === 0 ? null : tried);
    const departed = cluster.departedSince(this.streamId);
    const usable = picked?.full ? cluster.pickFree() : picked;
    const server = usable ?? departed.find(({ full }) => !full) ?? null;
    if (server !== null) return this.sendTo(server);
    if (cluster.usableServers === 0 && departed.length === 0)
      return this.onAnswer({
        code: ErrorCode.Protocol + Status.Io,
        detail: cluster.describeOutage(),
      });
    const place = new Place(this.startedAt, this.streamId, (given) => {
      this.leaveQueue();
      if (given === null) this.dispatch();
      else this.sendTo(given);
    });
    if (cluster.liveQueue.add(place)) this.place = place;
    else this.onAnswer({ code: ErrorCode.Resources, detail: 'the queue is full' });
  }

  private sendTo(server: Server): void {
    this.server = server;
    server.liveCounters.begin(this.cluster.driver.clock.now);
    server.addLoad(1);
    // Any other address would be made from the client's destination.
    if (server.settings.fixedAddress) this.onFull();
    else this.onAnswer({ code: ErrorCode.Resources, detail: `${server.name} has no address` });
  }

  private leaveQueue(): void {
    if (this.place !== null) this.cluster.queue?.remove(this.place);
    this.place = null;
  }

  private leaveServer(): void {
    const { server, connection } = this;
    this.server = this.connection = null;
    connection?.abandon(this);
    server?.liveCounters.end(0, this.elapsed, 0, 0);
    server?.addLoad(-1);
  }
}
