// Where a server is reached, and the name and the session that TLS has for it.
import type { Clock } from '../base/clock.js';
import type { Address, Endpoint, NamedAddress } from '../net/address.js';
import { Lookup } from '../net/lookup.js';
import type { SessionSlot } from '../net/tls/connector.js';

/** An address that DNS has given for a name, which TLS goes on using. */
export interface NamedEndpoint extends Endpoint {
  readonly name?: string;
}

export function isSameTarget(one: Address, other: Address): boolean {
  const sameName = (one as NamedEndpoint).name === (other as NamedEndpoint).name;
  const sameVersion = (one as NamedAddress).ipVersion === (other as NamedAddress).ipVersion;
  return sameName && sameVersion && one.host === other.host && one.port === other.port;
}

export class Target extends Lookup implements SessionSlot {
  session: SessionSlot['session'] = null;
  /** What the server is known as. */
  readonly address: Address;

  constructor(given: Address, clock: Clock) {
    super(given, clock);
    const { name } = given as NamedEndpoint;
    this.address = name === undefined ? given : { family: 'name', host: name, port: given.port };
  }

  standsFor(address: Address): boolean {
    return isSameTarget(this.given, address);
  }
}
