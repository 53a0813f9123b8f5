// The address that a sidecar announces to its control plane, for its peers to reach it at.
import { isIP } from 'node:net';

/** Its field in the xDS node's metadata. */
export const PEER_ADDRESS_KEY = 'pillion.peer_address';

/** Reads IP or IP:PORT into the latter. Throws an error that says what is wrong. */
export function peerAddressOf(text: string, defaultPort = 0): string {
  const parts = /^(?:\[(.*)\]|([^:]*))(?::(\d{1,5}))?$/.exec(text);
  const host = (parts?.[1] ?? parts?.[2] ?? text).replace(/^::ffff:(?=.*\.)/i, '');
  const port = Number(parts?.[3] ?? defaultPort);
  if (isIP(host) === 0 || port > 65535)
    throw new Error(`"${text}" is not an IP address with an optional port`);
  if (/^[0.:]+$/.test(host)) throw new Error(`"${text}" is not a host that others can connect to`);
  return isIP(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
}
