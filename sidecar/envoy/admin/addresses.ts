// Addresses as Envoy's admin interface writes them.
import { parseAddress } from '../../net/address.js';

export function addressJson(address: string): object {
  const { family, host, port } = parseAddress(address);
  if (family === 'unix') return { pipe: { path: host } };
  return { socket_address: { address: host, port_value: port } };
}

export function addressText(address: string): string {
  return address.replace(/^unix:/, '');
}
