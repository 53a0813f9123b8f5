// Lets binds stand side by side that claim some of the same addresses, as in HAProxy.
import type { Bind } from '../../model/generated/types.js';
import { overlap, parseAddress, type Address } from '../../net/address.js';
import type { Whole } from './proxy.js';

interface Claim {
  readonly bind: Bind;
  readonly address: Address;
}

/** A faulty address is reported when its listener is compiled. */
function claimOf(bind: Bind): Claim | [] {
  try {
    return bind.protocol === 'http3' ? [] : { bind, address: parseAddress(bind.address ?? '') };
  } catch {
    return [];
  }
}

function claimsByPort({ proxies }: Whole): Iterable<Claim[]> {
  const byPort = new Map<number, Claim[]>();
  const binds = proxies.flatMap((proxy) => (proxy.settings.disabled ? [] : proxy.binds));
  for (const claim of binds.flatMap(({ value }) => claimOf(value))) {
    const { port } = claim.address;
    if (port !== 0) byPort.set(port, [...(byPort.get(port) ?? []), claim]);
  }
  return byPort.values();
}

export function shareOverlappingBinds(whole: Whole): void {
  if (whole.global.process.noReusePort) return;
  const reach = ({ bind, address }: Claim) => ({ address, ipv6Only: bind.ipv6Only === true });
  for (const claims of claimsByPort(whole)) {
    // The IPv4 wildcard gets every IPv4 client in any case, and this way needs no addon.
    if (claims.some(({ address }) => address.host === '0.0.0.0'))
      for (const { bind, address } of claims) if (address.host === '::') bind.ipv6Only = true;
    for (const claim of claims)
      if (claims.some((other) => other !== claim && overlap(reach(claim), reach(other))))
        claim.bind.reusePort = true;
  }
}
