// Binds a socket with SO_REUSEPORT, so that others which do the same can have its address too.
import { closeSync } from 'node:fs';
import type { Endpoint } from './address.js';
import type { RawOption } from './driver.js';
import { errorCode, FAMILIES, loadAddon } from './native/addon.js';

const SOL_SOCKET = 1;
const IPPROTO_IPV6 = 41;
const int = (value: number): Buffer => Buffer.from(Int32Array.of(value).buffer);
const REUSE_ADDRESS: RawOption = [SOL_SOCKET, 2, int(1)];
const REUSE_PORT: RawOption = [SOL_SOCKET, 15, int(1)];
const IPV6_V6ONLY = 26;

function optionsFor({ family }: Endpoint, ipv6Only: boolean): RawOption[] {
  if (family === 'unix') return [];
  if (family === 'ipv4') return [REUSE_ADDRESS, REUSE_PORT];
  return [REUSE_ADDRESS, REUSE_PORT, [IPPROTO_IPV6, IPV6_V6ONLY, int(ipv6Only ? 1 : 0)]];
}

function checked(result: number): number {
  if (result >= 0) return result;
  throw Object.assign(new Error(errorCode(result)), { code: errorCode(result) });
}

/** Gives the bound descriptor to `listen`, and closes it if that fails. */
export async function bindShared<T>(
  endpoint: Endpoint,
  ipv6Only: boolean,
  listen: (fd: number) => Promise<T>,
): Promise<T> {
  const addon = loadAddon();
  const place = [FAMILIES[endpoint.family], endpoint.host, endpoint.port] as const;
  const fd = checked(addon.openStream(...place));
  try {
    for (const option of optionsFor(endpoint, ipv6Only)) checked(addon.setOption(fd, ...option));
    checked(addon.bind(...place, fd));
    return await listen(fd);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
