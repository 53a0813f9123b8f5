// Turns a server's address into endpoints, asking the system's resolver when it is a host name.
import { lookup } from 'node:dns';
import type { Clock } from '../base/clock.js';
import { ipEndpoint, type Address, type Endpoint } from '../net/address.js';
import type { SessionSlot } from '../net/tls/connector.js';

/** After this long an answer is asked for again. It stays in use until a new one comes. */
const REFRESH_AFTER = 10_000;

/** An address that DNS has given for a name, which TLS goes on using. */
export interface NamedEndpoint extends Endpoint {
  readonly name?: string;
}

export function isSameTarget(one: Address, other: Address): boolean {
  const sameName = (one as NamedEndpoint).name === (other as NamedEndpoint).name;
  return sameName && one.host === other.host && one.port === other.port;
}

export class Target implements SessionSlot {
  session: SessionSlot['session'] = null;
  /** What the server is known as. */
  readonly address: Address;
  /** In the order to try them. Empty until a host name has been resolved. */
  endpoints: readonly Endpoint[];
  /** The code of the last failed lookup. */
  error = '';
  private askedAt = -Infinity;
  /** Null unless a lookup is under way. */
  private waiting: Set<() => void> | null = null;

  constructor(
    private readonly given: Address,
    private readonly clock: Clock,
  ) {
    const { name } = given as NamedEndpoint;
    this.address = name === undefined ? given : { family: 'name', host: name, port: given.port };
    this.endpoints = given.family === 'name' ? [] : [given];
  }

  standsFor(address: Address): boolean {
    return isSameTarget(this.given, address);
  }

  /** Calls back, at once if it can, when `endpoints` is as good as it will get. */
  resolve(callback: () => void): void {
    const known = this.endpoints.length > 0;
    const stale = this.given.family === 'name' && this.clock.now - this.askedAt > REFRESH_AFTER;
    if (this.waiting === null && (stale || !known)) this.ask();
    if (known) callback();
    else this.waiting?.add(callback);
  }

  cancel(callback: () => void): void {
    this.waiting?.delete(callback);
  }

  /** Puts an endpoint that has answered first. */
  prefer(endpoint: Endpoint): void {
    if (this.endpoints[0] === endpoint || !this.endpoints.includes(endpoint)) return;
    this.endpoints = [endpoint, ...this.endpoints.filter((other) => other !== endpoint)];
  }

  private ask(): void {
    const waiting = (this.waiting = new Set());
    this.askedAt = this.clock.now;
    lookup(this.address.host, { all: true }, (error, answers) => {
      this.clock.tick();
      this.waiting = null;
      if (error !== null) this.error = error.code ?? error.message;
      else this.endpoints = answers.map(({ address }) => ipEndpoint(address, this.address.port));
      for (const callback of waiting as Set<() => void>) callback();
    });
  }
}
