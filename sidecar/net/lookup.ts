// Turns an address into endpoints. A host name is asked of the system, and followed while it is in use.
import { lookup } from 'node:dns';
import type { Clock, Timer } from '../base/clock.js';
import { ipEndpoint, type Address, type Endpoint, type NamedAddress } from './address.js';

/** After this long an answer is asked for again. It stays in use until a new one comes. */
const REFRESH_AFTER = 10_000;
/** A new connection waits for an answer to replace one that is older. */
const TRUSTED_FOR = 20_000;
/** The same, after an address has given no connection. */
const DOUBTED_FOR = 1000;
/** How long it waits, before it makes do with the old answer. */
const PATIENCE = 200;

/** What keeps connections to the address. */
export interface LookupUser {
  readonly connected: boolean;
  /** The name has lost an address that a connection was made to. */
  onMove(): void;
}

export class Lookup {
  /** In the order to try them. Empty until a host name has been resolved. */
  endpoints: readonly Endpoint[];
  /** The code of the last lookup, if that failed. */
  error = '';
  private askedAt = -Infinity;
  private asking = false;
  private doubted = false;
  private waiting: Set<() => void> | null = null;
  /** Null unless a lookup is being waited for although there is an older answer. */
  private patience: Timer | null = null;
  /** The addresses that the user has connected to. Null unless the name is being checked for a move. */
  private inUse: Set<string> | null = null;

  constructor(
    protected readonly given: Address,
    private readonly clock: Clock,
    public user: LookupUser | null = null,
  ) {
    this.endpoints = given.family === 'name' ? [] : [given];
  }

  /** Calls back, at once if it can, when `endpoints` is as good as it will get. */
  resolve(callback: () => void): void {
    if (this.given.family !== 'name') return callback();
    const age = this.clock.now - this.askedAt;
    const known = this.endpoints.length > 0;
    if (!known || age > TRUSTED_FOR || (this.doubted && age > DOUBTED_FOR)) this.askAndWait();
    else if (age > REFRESH_AFTER) this.ask();
    if (!known || this.patience !== null) (this.waiting ??= new Set()).add(callback);
    else callback();
  }

  cancel(callback: () => void): void {
    this.waiting?.delete(callback);
  }

  /** A connection has been made to this endpoint, so it is tried first. */
  prefer(endpoint: Endpoint): void {
    if (this.given.family !== 'name') return;
    this.doubted = false;
    this.moveFirst(({ host }) => host === endpoint.host);
    if (this.user === null) return;
    if (this.inUse === null) this.checkLater();
    (this.inUse ??= new Set()).add(endpoint.host);
  }

  /** This endpoint has given no connection, so it is tried last, and the name is soon looked up again. */
  avoid(endpoint: Endpoint): void {
    if (this.given.family !== 'name') return;
    this.doubted = true;
    this.moveFirst(({ host }) => host !== endpoint.host);
  }

  private moveFirst(chosen: (endpoint: Endpoint) => boolean): void {
    const { endpoints } = this;
    this.endpoints = [...endpoints.filter(chosen), ...endpoints.filter((one) => !chosen(one))];
  }

  /** Connections that are kept cause no lookups, and would otherwise never learn of a move. */
  private checkLater(): void {
    this.clock.after(REFRESH_AFTER, () => {
      if (this.user?.connected !== true) {
        this.inUse = null;
        return;
      }
      this.ask();
      this.checkLater();
    });
  }

  private askAndWait(): void {
    if (this.asking) return;
    // During an outage of the nameservers, each new connection would wait in vain.
    if (this.endpoints.length > 0 && this.error === '')
      this.patience = this.clock.after(PATIENCE, () => this.release());
    this.ask();
  }

  private ask(): void {
    if (this.asking) return;
    this.asking = true;
    this.askedAt = this.clock.now;
    const family = (this.given as NamedAddress).ipVersion ?? 0;
    lookup(this.given.host, { all: true, family }, (error, answers) => {
      this.clock.tick();
      this.asking = false;
      this.error = error === null ? '' : (error.code ?? error.message);
      if (error === null) this.take(answers.map(({ address }) => address));
      this.release();
    });
  }

  private take(hosts: readonly string[]): void {
    const first = this.endpoints.at(0);
    this.endpoints = hosts.map((host) => ipEndpoint(host, this.given.port));
    this.moveFirst(({ host }) => host === first?.host);
    const listed = new Set(this.endpoints.map(({ host }) => host));
    if ([...(this.inUse ?? [])].every((host) => listed.has(host))) return;
    this.inUse?.clear();
    this.user?.onMove();
  }

  private release(): void {
    const { waiting } = this;
    this.patience?.cancel();
    this.patience = this.waiting = null;
    for (const callback of waiting ?? []) {
      try {
        callback();
      } catch (error) {
        // The others are connections of their own.
        this.clock.onException(error);
      }
    }
  }
}
