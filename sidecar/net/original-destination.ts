// Asks the kernel where a connection was going before a rule redirected it.
import { ipEndpoint, type Endpoint } from './address.js';
import { Ip } from './ip.js';
import { loadAddon } from './native/addon.js';
import type { Socket } from './socket.js';

const LEVELS = { ipv4: 0, ipv6: 41 };
const SO_ORIGINAL_DST = 80;
const SOCKADDR_IN6_SIZE = 28;

/** What it returns gives null for a connection that was not redirected. Throws without the addon. */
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
