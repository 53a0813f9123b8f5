// A cluster's circuit breaker: counts its connections, requests and retries, and holds those that wait for a connection.
import { Failure } from '../http/failure.js';
import type { Cluster } from './cluster.js';
import type { Dial } from './dial.js';
import type { Server } from './server.js';
import type { Subpool } from './subpool.js';

/** A limit is Infinity where there is none. */
export interface BreakerSettings {
  readonly maxConnections: number;
  readonly maxServerConnections: number;
  readonly maxPending: number;
  readonly maxRequests: number;
  readonly maxRetries: number;
  readonly retryShare: number;
  /** 0 for none. */
  readonly retryInterval: number;
}

export const NO_BREAKER: BreakerSettings = {
  maxConnections: Infinity,
  maxServerConnections: Infinity,
  maxPending: Infinity,
  maxRequests: Infinity,
  maxRetries: Infinity,
  retryShare: 0,
  retryInterval: 0,
};

/** An attempt. */
export interface Claimant {
  /** It is among the breaker's active requests. */
  counted: boolean;
  /** The connection that it waited for can be had now. */
  onRoom(): void;
}

/** A stream that is being retried, until it has a response or is over. */
export interface Retrier {
  readonly over: boolean;
  readonly response: object | null;
}

function overflow(limit: string): Failure {
  return new Failure('queue_full', `the cluster is at its breaker's ${limit}`, 'unsent');
}

export class Breaker {
  /** With each, its server. */
  readonly dials = new Map<Dial, Server>();
  private active = 0;
  /** With each, the subpool that it is held for; null if it is being dialled for. */
  private readonly pending = new Map<Claimant, Subpool | null>();
  private readonly held = new Map<Subpool, Set<Claimant>>();
  private readonly retriers = new Set<Retrier>();
  private waking = false;
  private wakesAgain = false;

  constructor(private readonly cluster: Cluster) {}

  /** How many wait for a connection to come free. */
  get waiting(): number {
    let count = 0;
    for (const claimants of this.held.values()) count += claimants.size;
    return count;
  }

  /** An update may take the limits away from under those who are counted. */
  private get settings(): BreakerSettings {
    return this.cluster.settings.breaker ?? NO_BREAKER;
  }

  private hasSpareConnection({ pool: { server } }: Subpool): boolean {
    const { maxConnections, maxServerConnections } = this.settings;
    const open = this.cluster.liveCounters.activeConnections;
    if (open + this.dials.size >= maxConnections) return false;
    if (maxServerConnections === Infinity) return true;
    const dialling = [...this.dials.values()].filter((one) => one === server).length;
    return server.liveCounters.activeConnections + dialling < maxServerConnections;
  }

  /** A subpool with no connection gets one in any case, as nothing would ever come free in it. */
  mayDial(subpool: Subpool): boolean {
    return this.hasSpareConnection(subpool) || subpool.isEmpty || subpool.hasJoinableDial;
  }

  /** Asked first, so that a request which is bound to be refused costs the pool no connection. */
  refusalOfRequest(subpool: Subpool): Failure | null {
    const isFull = this.active >= this.settings.maxRequests;
    return isFull && (subpool.hasRoom || this.mayDial(subpool)) ? overflow('max_requests') : null;
  }

  /** It has found no connection. Returns why it may not wait for one, or null. */
  addPending(claimant: Claimant, subpool: Subpool, tcp: boolean): Failure | null {
    if (tcp && !this.hasSpareConnection(subpool)) return overflow('max_connections');
    const isNew = !this.pending.has(claimant);
    if (isNew && this.pending.size >= this.settings.maxPending) return overflow('max_pending');
    this.pending.set(claimant, null);
    return null;
  }

  hold(claimant: Claimant, subpool: Subpool): void {
    this.pending.set(claimant, subpool);
    this.held.set(subpool, (this.held.get(subpool) ?? new Set()).add(claimant));
  }

  /** It has a connection. Returns why it may not use that, or null. */
  addActive(claimant: Claimant, tcp: boolean): Failure | null {
    if (this.pending.size > 0) this.pending.delete(claimant);
    if (tcp) return null;
    if (this.active >= this.settings.maxRequests) return overflow('max_requests');
    this.active++;
    claimant.counted = true;
    return null;
  }

  remove(claimant: Claimant): void {
    if (claimant.counted) this.active--;
    claimant.counted = false;
    if (this.pending.size === 0) return;
    const subpool = this.pending.get(claimant);
    if (subpool) this.held.get(subpool)?.delete(claimant);
    this.pending.delete(claimant);
  }

  /** Whether there is room for one more retry, which this then takes. */
  takeRetry(stream: Retrier): boolean {
    const { retriers } = this;
    const { maxRetries, retryShare } = this.settings;
    if (maxRetries === Infinity) return true;
    retriers.delete(stream);
    for (const other of retriers) if (other.over || other.response !== null) retriers.delete(other);
    if (retriers.size >= Math.max(maxRetries, Math.floor(retryShare * this.load))) return false;
    retriers.add(stream);
    return true;
  }

  /** A connection may have come free, or closed. Whoever is let in may end at once, and lead back here. */
  wake(): void {
    if (this.held.size === 0) return;
    this.wakesAgain = true;
    if (this.waking) return;
    this.waking = true;
    try {
      while (this.wakesAgain) {
        this.wakesAgain = false;
        for (const [subpool, claimants] of [...this.held]) this.letIn(subpool, claimants);
      }
    } finally {
      this.waking = false;
    }
  }

  private get load(): number {
    const { retryInterval } = this.settings;
    if (retryInterval === 0) return this.active + this.pending.size;
    const { liveCounters, driver } = this.cluster;
    return (liveCounters.streamRate.read(driver.clock.now) * retryInterval) / 1000;
  }

  private letIn(subpool: Subpool, claimants: Set<Claimant>): void {
    // One that is held again goes to the back, and must not come round in this turn.
    let left = claimants.size;
    for (const claimant of claimants) {
      if (left-- === 0 || !(subpool.hasRoom || this.mayDial(subpool))) break;
      claimants.delete(claimant);
      this.pending.set(claimant, null);
      claimant.onRoom();
    }
    if (claimants.size === 0) this.held.delete(subpool);
  }
}
