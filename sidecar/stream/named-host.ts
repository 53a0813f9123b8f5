// The host that a stream itself names, for a cluster that connects wherever it is asked to.
import { parseAddress, type Address } from '../net/address.js';
import { parseHello } from '../net/tls/hello.js';
import type { Transport } from '../upstream/transport.js';
import type { Exchange } from './exchange.js';

/** Neither a path nor a wildcard, which other addresses may be. */
const HOST_AND_PORT = /^(\[[\da-f:.]+]|[\w.-]+):\d+$/;

function textOf(stream: Exchange, { tls }: Transport): string {
  const { request } = stream;
  if (request === null) {
    const hello = parseHello(stream.payload('request').bytes);
    const name = typeof hello === 'string' ? undefined : hello.serverName;
    return `${name ?? ''}:${stream.destination.port}`;
  }
  const { authority } = request;
  return /:\d+$/.test(authority) ? authority : `${authority}:${tls === null ? 80 : 443}`;
}

/** Throws an error that says why the stream names none. */
export function namedHostOf(stream: Exchange, transport: Transport): Address {
  const text = textOf(stream, transport).toLowerCase();
  if (!HOST_AND_PORT.test(text) || text.startsWith('unix:'))
    throw new Error('the stream names no host to connect to');
  const address = parseAddress(text);
  return address.family === 'name' ? { ...address, ...transport.namedHost } : address;
}
