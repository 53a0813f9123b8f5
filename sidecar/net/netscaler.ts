// Reads the header by which a NetScaler tells a client's address: a magic number, and then copies of the client's IP and TCP headers.
import { ipEndpoint, type Endpoint } from './address.js';
import { Ip } from './ip.js';

const MAGIC_SIZE = 4;
/** The legacy form has a length before the packet. The standard form also has a type, which is 1, and a second length. */
const LEGACY_START = 8;
const STANDARD_START = 12;
const TCP = 6;
const TCP_HEADER = 20;
/** By version: the size of the header, the place of the protocol, and the place and size of the addresses. */
const LAYOUTS: Record<number, Layout | undefined> = {
  4: { size: 20, protocolAt: 9, sourceAt: 12, addressSize: 4 },
  6: { size: 40, protocolAt: 6, sourceAt: 8, addressSize: 16 },
};

interface Layout {
  readonly size: number;
  readonly protocolAt: number;
  readonly sourceAt: number;
  readonly addressSize: number;
}

export const BAD_MAGIC = 'its magic number is wrong';

/** Null until it is whole. Throws if it is malformed. */
export function parseNetscalerHeader(
  bytes: Buffer,
  magic: number,
): { source: Endpoint; destination: Endpoint; length: number } | null {
  if (bytes.length >= MAGIC_SIZE && bytes.readUInt32BE(0) !== magic) throw new Error(BAD_MAGIC);
  if (bytes.length <= STANDARD_START) return null;
  const start = bytes[LEGACY_START] === 0 ? STANDARD_START : LEGACY_START;
  const packet = bytes.subarray(start);
  const version = packet[0] >> 4;
  const layout = LAYOUTS[version];
  if (layout === undefined) throw new Error('it has neither IPv4 nor IPv6');
  if (packet.length < layout.size) return null;
  if (packet[layout.protocolAt] !== TCP) throw new Error('it is not of TCP');
  const headerSize = version === 4 ? (packet[0] & 0xf) * 4 : layout.size;
  const size = version === 4 ? packet.readUInt16BE(2) : layout.size + packet.readUInt16BE(4);
  if (headerSize < layout.size || size < headerSize + TCP_HEADER)
    throw new Error('its lengths are too short');
  if (packet.length < size) return null;
  const [source, destination] = [0, 1].map((side) => {
    const at = layout.sourceAt + side * layout.addressSize;
    const ip = new Ip(packet.subarray(at, at + layout.addressSize));
    return ipEndpoint(ip.toString(), packet.readUInt16BE(headerSize + side * 2));
  });
  return { source, destination, length: start + size };
}
