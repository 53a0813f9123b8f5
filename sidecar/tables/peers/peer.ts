// Another member of a group: keeps one session with it, whichever of the two calls.
import { Timer, type TimerOwner } from '../../base/clock.js';
import type { Address } from '../../net/address.js';
import { Lookup, type LookupUser } from '../../net/lookup.js';
import type { Socket } from '../../net/socket.js';
import { Call } from './greeting.js';
import type { Group } from './group.js';
import { Session } from './session.js';

const LEAST_DELAY = 50;
const FIRST_JITTER = 100;
const MOST_JITTER = 2000;
/** A call that comes this soon after ours was accepted has crossed it, and its caller has given it up. */
const CROSSING_TIME = 1000;

export type Failure = 'connect' | 'tls' | 'refused' | 'unknown' | 'protocol' | 'timeout' | 'closed';

export class Peer implements TimerOwner, LookupUser {
  readonly counters = {
    sessions: 0,
    resyncs: 0,
    updatesSent: 0,
    updatesReceived: 0,
    updatesIgnored: 0,
    bytesSent: 0,
    bytesReceived: 0,
  };
  readonly failures = new Map<Failure, number>();
  lastFailure: { readonly kind: Failure; readonly reason: string } | null = null;
  session: Session | null = null;
  call: Call | null = null;
  /** When its last session ended. */
  lostAt = -Infinity;
  readonly retry: Timer;
  readonly lookup: Lookup;
  private acceptedAt = -Infinity;
  private jitter = FIRST_JITTER;
  private lastComplaint = '';

  constructor(
    readonly group: Group,
    readonly name: string,
    readonly address: Address,
  ) {
    this.retry = new Timer(group.driver.clock, this);
    this.lookup = new Lookup(address, group.driver.clock, this);
  }

  /** By a call of ours. */
  get connected(): boolean {
    return this.session !== null && this.acceptedAt !== -Infinity;
  }

  onMove(): void {
    if (!this.connected) return;
    this.session?.close();
    this.onFailure('closed', 'its name has moved to another address');
  }

  /** When two hellos cross, each side would drop its own call. So the lesser name keeps its own. */
  get prefersOwnCall(): boolean {
    if (this.session !== null) return this.group.driver.clock.now - this.acceptedAt < CROSSING_TIME;
    return this.call?.greeted === true && this.group.settings.localName < this.name;
  }

  onTimer(): void {
    this.call = new Call(this);
  }

  /** The latest connection wins: the peer would not call if it still had the earlier one. */
  establish(socket: Socket, caller: 'us' | 'peer'): void {
    this.close();
    this.acceptedAt = caller === 'us' ? this.group.driver.clock.now : -Infinity;
    this.counters.sessions++;
    this.lastComplaint = '';
    this.group.driver.diagnostics.info('peers', `${this.title} is connected`);
    this.session = new Session(this, socket);
    this.session.start();
  }

  /** Only now is the back-off over: a peer may well accept each call, and then fail. */
  onResync(): void {
    this.counters.resyncs++;
    this.jitter = FIRST_JITTER;
  }

  /** The call or the session is over, and has closed its socket. */
  onFailure(kind: Failure, reason: string): void {
    if (this.session !== null) this.lostAt = this.group.driver.clock.now;
    this.failures.set(kind, (this.failures.get(kind) ?? 0) + 1);
    this.lastFailure = { kind, reason };
    this.complain(reason);
    this.callLater();
  }

  callLater(): void {
    this.session = this.call = null;
    this.retry.start(LEAST_DELAY + Math.random() * this.jitter);
    this.jitter = Math.min(2 * this.jitter, MOST_JITTER);
  }

  /** Says nothing twice running. */
  complain(reason: string): void {
    if (reason !== this.lastComplaint)
      this.group.driver.complaints.warn('peers', `${this.title}: ${reason}`);
    this.lastComplaint = reason;
  }

  close(): void {
    if (this.session !== null) this.lostAt = this.group.driver.clock.now;
    this.session?.close();
    this.call?.cancel();
    this.retry.cancel();
    this.session = this.call = null;
  }

  private get title(): string {
    return `${this.group.settings.name}/${this.name}`;
  }
}
