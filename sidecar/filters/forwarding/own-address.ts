// The address that stands in x-forwarded-for for a peer on the loopback, which a server might trust too much.
import { networkInterfaces } from 'node:os';

const LOOPBACK = '127.0.0.1';

/** The host's first IPv4 address outside the loopback, if it has one and may list them. */
export function ownAddress(): string {
  try {
    const addresses = Object.values(networkInterfaces()).flat();
    return addresses.find((one) => one?.family === 'IPv4' && !one.internal)?.address ?? LOOPBACK;
  } catch {
    return LOOPBACK;
  }
}

export function isLoopback(address: string): boolean {
  return address === LOOPBACK || address === '::1';
}
