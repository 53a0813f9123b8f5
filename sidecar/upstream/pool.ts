// The connections to one address of a server, by one transport.
import type { Session } from '../http/session.js';
import type { Protocol } from '../model/generated/types.js';
import type { LookupUser } from '../net/lookup.js';
import type { Server } from './server.js';
import { Subpool } from './subpool.js';
import { Target } from './target.js';
import { USUAL_LEG, type Leg, type PoolSettings, type Transport } from './transport.js';

export class Pool implements LookupUser {
  /** For the streams that ask for nothing of their own. */
  readonly usual = new Subpool(this, '', USUAL_LEG);
  /** The others, by key, for as long as they have a connection. */
  readonly subpools = new Map<string, Subpool>();
  /** Idle HTTP/1 connections. */
  size = 0;
  /** What ALPN settled on last, or would if the server took our first offer. */
  expectedProtocol: Protocol;
  private readonly sessions = new WeakMap<Session, string>();
  private lastSession = 0;

  constructor(
    readonly server: Server,
    public transport: Transport,
    public settings: PoolSettings,
    readonly target = new Target(server.target, server.cluster.driver.clock),
  ) {
    target.user = this;
    const { otherAddresses } = server.settings;
    if (otherAddresses.length > 0) target.endpoints = [target.endpoints[0], ...otherAddresses];
    this.expectedProtocol = transport.tls?.terms.ALPNProtocols?.[0] === 'h2' ? 'http2' : 'http1';
  }

  get connected(): boolean {
    return this.server.wants(this) && this.server.liveCounters.activeConnections > 0;
  }

  onMove(): void {
    this.server.renew(this);
  }

  subpool(key: string, leg: Leg): Subpool {
    let subpool = this.subpools.get(key);
    if (subpool === undefined) this.subpools.set(key, (subpool = new Subpool(this, key, leg)));
    return subpool;
  }

  /** One whose connections serve a single client's, and close with it. */
  privateSubpool(session: Session, key: string, leg: Leg): Subpool {
    let owner = this.sessions.get(session);
    if (owner === undefined) this.sessions.set(session, (owner = `${++this.lastSession}#`));
    const ownKey = owner + key;
    const owned = (session.subpools ??= new Set()) as Set<Subpool>;
    const subpool = this.subpool(ownKey, leg);
    if (owned.size === 0) session.watch({ onClose: () => owned.forEach((one) => one.close()) });
    if (!owned.has(subpool))
      for (const old of owned) if (old.pool.subpools.get(old.key) !== old) owned.delete(old);
    owned.add(subpool);
    return subpool;
  }

  closeIdle(): void {
    for (const subpool of [this.usual, ...this.subpools.values()]) subpool.close();
  }
}
