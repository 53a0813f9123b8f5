// Asks the kernel where a connection was going before a rule redirected it.
import { formatAddress, ipEndpoint, type Endpoint } from './address.js';
import { Dials } from './dials.js';
import { Ip } from './ip.js';
import { loadAddon } from './native/addon.js';
import type { Socket } from './socket.js';

const LEVELS = { ipv4: 0, ipv6: 41 };
const SO_ORIGINAL_DST = 80;
const SOCKADDR_IN6_SIZE = 28;

/**
 * Whether the process made this connection itself, and a rule turned it back. Serving it would make
 * another, without end. Connections are noted from the first call on, so a loop goes round at most once.
 */
export function isLoop(socket: Socket, destination: Endpoint): boolean {
  const { driver, remote } = socket;
  driver.dials ??= new Dials();
  return (
    driver.dials.has(remote, destination) &&
    formatAddress(destination) !== formatAddress(socket.local)
  );
}

/** What it returns gives null, or the socket's own address, if it was not redirected. Throws without the addon. */
export function originalDestinations(): (socket: Socket) => Endpoint | null {
  let addon: ReturnType<typeof loadAddon>;
  try {
    addon = loadAddon();
  } catch (error) {
    throw new Error('needs Linux, and the native addon, which a C compiler builds', {
      cause: error,
    });
  }
  const value = Buffer.alloc(SOCKADDR_IN6_SIZE);
  return ({ fd, remote: { family } }) => {
    if (family === 'unix' || addon.getOption(fd, LEVELS[family], SO_ORIGINAL_DST, value) < 0)
      return null;
    const address = new Ip(family === 'ipv4' ? value.subarray(4, 8) : value.subarray(8, 24));
    return ipEndpoint(address.toString(), value.readUInt16BE(2));
  };
}
