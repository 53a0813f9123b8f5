// A running peer group: its socket, its members and its tables. It outlives updates of its resource.
import { lookup } from 'node:dns/promises';
import { messageOf } from '../../base/diagnostics.js';
import { FieldError } from '../../model/resource.js';
import { formatAddress, ipEndpoint } from '../../net/address.js';
import type { Driver, ListeningSocket } from '../../net/driver.js';
import type { Socket } from '../../net/socket.js';
import type { Secrets } from '../../net/tls/secrets.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { faultSince, trustOf, type Trust } from '../../net/tls/trust.js';
import type { Table } from '../table.js';
import { Answer } from './greeting.js';
import { impostureOf } from './identity.js';
import { Peer, type Failure } from './peer.js';
import type { GroupBind, GroupSettings } from './settings.js';

/** Connections that have yet to say who they are. One more drops the oldest. */
const MAX_ANSWERS = 256;
const BACKLOG = 1024;
/** A member that has learnt from nobody by then takes its own tables for all that there is. */
const LEARNING_TIME = 5000;

export interface GroupHost {
  readonly tables: ReadonlyMap<string, Table>;
  readonly secrets: Secrets;
}

export class Group {
  readonly peers = new Map<string, Peer>();
  /** By their names on the wire. */
  readonly tables = new Map<string, Table>();
  readonly answers = new Set<Answer>();
  /** Connections that were dropped before they became a member's session. */
  readonly rejections = new Map<Failure, number>();
  listening: ListeningSocket | null = null;
  private readonly startedAt: number;
  /** What the sessions were last judged by. */
  private reviewed: { settings: GroupSettings; secrets: number; trust: Trust | null } | null = null;

  constructor(
    readonly driver: Driver,
    readonly shared: GroupHost,
    public settings: GroupSettings,
  ) {
    this.startedAt = driver.clock.now;
  }

  get upToDate(): boolean {
    if (this.driver.clock.now - this.startedAt >= LEARNING_TIME) return true;
    return [...this.peers.values()].some(({ counters }) => counters.resyncs > 0);
  }

  /** Sessions that the change does not concern go on. Throws, and changes nothing, if it cannot listen. */
  async configure(settings: GroupSettings): Promise<void> {
    const { bind } = settings;
    if (this.listening === null || bind?.key !== this.settings.bind?.key) {
      const listening = bind && (await this.listen(bind));
      this.listening?.close();
      this.listening = listening;
    }
    this.takeMembers(settings);
  }

  /** For settings that have the bind of those in force. */
  takeMembers(settings: GroupSettings): void {
    const sameTerms = settings.terms === this.settings.terms;
    if (!sameTerms) for (const answer of this.answers) answer.cancel();
    this.settings = settings;
    for (const [name, peer] of this.peers) {
      const address = settings.peers.get(name);
      if (sameTerms && address && formatAddress(address) === formatAddress(peer.address)) continue;
      peer.close();
      this.peers.delete(name);
    }
    for (const [name, address] of settings.peers) {
      if (this.peers.has(name)) continue;
      const peer = new Peer(this, name, address);
      this.peers.set(name, peer);
      peer.retry.start(0);
    }
  }

  /** Ends the sessions whose certificates the secrets and the members in force would refuse. */
  review(): void {
    const { settings, reviewed } = this;
    const { secrets } = this.shared;
    if (reviewed?.settings === settings && reviewed.secrets === secrets.version) return;
    const trust = trustOf(settings.connectTrust, secrets);
    this.reviewed = { settings, secrets: secrets.version, trust };
    const refusalOf = (tls: TlsInfo): string | null => {
      const theyCalled = tls.hello !== null;
      if (theyCalled) return settings.acceptor?.review(tls, secrets) ?? null;
      if (trust === null || !tls.verified || tls.peerCertificate === undefined) return null;
      const fault = faultSince(reviewed?.trust ?? null, trust, tls.peerCertificate);
      return fault && `its certificate is refused: ${fault.name}`;
    };
    for (const peer of this.peers.values()) {
      const tls = peer.session?.socket.tls ?? null;
      const reason = tls && (refusalOf(tls) ?? impostureOf(tls, peer.name, settings));
      if (reason === null) continue;
      peer.close();
      peer.onFailure('tls', reason);
    }
  }

  /** Any table has come, changed or gone. */
  onTable(name: string, table: Table | undefined): void {
    const group = this.settings.name;
    // HAProxy sends a table of a peers section as "/table", whatever the section is called.
    const short = name.startsWith(`${group}/`) ? name.slice(group.length) : name;
    const wireName = Buffer.from(short).toString('latin1');
    const changed = new Set<string>();
    if (this.tables.delete(wireName)) changed.add(wireName);
    if (table?.settings.peerGroup === group) this.tables.set(wireName, table);
    for (const [other, { settings }] of this.tables)
      if (other === wireName || settings.writeTo === name) changed.add(other);
    for (const { session } of this.peers.values()) for (const one of changed) session?.onTable(one);
  }

  reject(kind: Failure, reason: string): void {
    this.rejections.set(kind, (this.rejections.get(kind) ?? 0) + 1);
    this.driver.complaints.warn('peers', `${this.settings.name}: dropped ${reason}`);
  }

  close(): void {
    this.listening?.close();
    this.listening = null;
    for (const answer of this.answers) answer.cancel();
    for (const peer of this.peers.values()) peer.close();
    this.peers.clear();
  }

  private async listen({ key, address, fd, field }: GroupBind): Promise<ListeningSocket> {
    try {
      const endpoint =
        address.family === 'name'
          ? ipEndpoint((await lookup(address.host)).address, address.port)
          : address;
      const onAccept = (socket: Socket): void => this.accept(socket);
      return await this.driver.listen(endpoint, { backlog: BACKLOG, fd, onAccept });
    } catch (error) {
      throw new FieldError(field, `cannot listen on ${key}: ${messageOf(error)}`);
    }
  }

  private accept(socket: Socket): void {
    if (this.answers.size >= MAX_ANSWERS) {
      const [oldest] = this.answers;
      oldest.cancel();
      this.reject('timeout', `a caller: ${MAX_ANSWERS} have yet to say who they are`);
    }
    this.answers.add(new Answer(this, socket));
  }
}
