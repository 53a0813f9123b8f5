// Finds the binds of a configuration that the kernel would not open side by side.
import { formatAddress, overlap } from '../../net/address.js';
import type { BindSettings } from '../compile/binds.js';

interface Claim {
  readonly owner: string;
  readonly bind: BindSettings;
}

function conflict(one: BindSettings, other: BindSettings): boolean {
  const sameTransport = (one.quic === null) === (other.quic === null);
  return sameTransport && !(one.reusePort && other.reusePort) && overlap(one, other);
}

export class AddressClaims {
  private readonly owners = new Map<string, string>();
  private readonly byPort = new Map<number, Claim[]>();

  /** Returns why the listener cannot have it, or null. */
  add(owner: string, bind: BindSettings): string | null {
    const { key, address } = bind;
    if (this.owners.has(key)) return `listener "${this.owners.get(key)}" has ${key}`;
    this.owners.set(key, owner);
    if (address.port === 0) return null;
    const claims = this.byPort.get(address.port) ?? [];
    const rival = claims.find((claim) => conflict(claim.bind, bind));
    if (rival !== undefined)
      return `listener "${rival.owner}" has ${formatAddress(rival.bind.address)}, which overlaps it`;
    claims.push({ owner, bind });
    this.byPort.set(address.port, claims);
    return null;
  }
}
