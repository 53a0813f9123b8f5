// Reads and writes headers of the PROXY protocol, versions 1 and 2.
import { isIP } from 'node:net';
import { crc32c } from '../base/crc32c.js';
import { ipEndpoint, type Endpoint } from './address.js';
import { Ip } from './ip.js';

const SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n', 'latin1');
const TEXT_START = Buffer.from('PROXY ');
const MAX_TEXT = 107;
const FIXED_SIZE = 16;
const MAX_REST = 0xffff;
/** By the high half of the family's byte. */
const ADDRESS_BLOCKS = [0, 12, 36, 216];

export enum TlvType {
  Alpn = 0x01,
  Authority = 0x02,
  Crc32c = 0x03,
  UniqueId = 0x05,
  Ssl = 0x20,
  SslVersion = 0x21,
  SslCommonName = 0x22,
  SslCipher = 0x23,
  SslSignature = 0x24,
  SslKey = 0x25,
}

const MAX_LENGTHS: Record<number, number | undefined> = {
  [TlvType.Authority]: 255,
  [TlvType.UniqueId]: 128,
};

export type Tlv = readonly [type: number, value: Buffer];

export interface ProxyHeader {
  /** Both are null if the sender speaks for itself, or does not know them. */
  readonly source: Endpoint | null;
  readonly destination: Endpoint | null;
  readonly tlvs: readonly Tlv[];
}

const OWN: ProxyHeader = { source: null, destination: null, tlvs: [] };

type Parsed = { header: ProxyHeader; length: number } | null;

export const NO_HEADER = 'it is missing';
export const UNKNOWN_PROTOCOL = 'its protocol is unknown';

function startsLike(bytes: Buffer, start: Buffer): boolean {
  const length = Math.min(bytes.length, start.length);
  return bytes.compare(start, 0, length, 0, length) === 0;
}

function parseText(bytes: Buffer): Parsed {
  const end = bytes.subarray(0, MAX_TEXT).indexOf('\r\n');
  if (end < 0 && bytes.length >= MAX_TEXT) throw new Error('its line is too long');
  if (end < 0) return null;
  const [, protocol, ...words] = bytes.toString('latin1', 0, end).split(' ');
  if (protocol === 'UNKNOWN') return { header: OWN, length: end + 2 };
  if (protocol !== 'TCP4' && protocol !== 'TCP6') throw new Error(UNKNOWN_PROTOCOL);
  const [source, destination] = [0, 1].map((side) => {
    const [host = '', port = ''] = [words[side], words[side + 2]];
    const valid =
      words.length === 4 &&
      protocol === `TCP${isIP(host) || '?'}` &&
      /^\d{1,5}$/.test(port) &&
      Number(port) <= 0xffff;
    const address = valid ? Ip.parse(host) : undefined;
    if (address === undefined) throw new Error('its addresses are invalid');
    return ipEndpoint(address.toString(), Number(port));
  });
  return { header: { source, destination, tlvs: [] }, length: end + 2 };
}

function parseTlvs(bytes: Buffer, start: number): Tlv[] {
  const tlvs: Tlv[] = [];
  for (let at = start; at < bytes.length;) {
    const end = at + 3 > bytes.length ? Infinity : at + 3 + bytes.readUInt16BE(at + 1);
    if (end > bytes.length) throw new Error('a TLV overruns it');
    const [type, value] = [bytes[at], bytes.subarray(at + 3, end)];
    if (value.length > (MAX_LENGTHS[type] ?? Infinity))
      throw new Error(`its TLV ${type} is too long`);
    tlvs.push([type, value]);
    at = end;
  }
  const checksum = tlvs.find(([type]) => type === TlvType.Crc32c)?.[1];
  if (checksum === undefined) return tlvs;
  const given = Buffer.from(checksum);
  checksum.fill(0);
  if (given.length !== 4 || given.readUInt32BE() !== crc32c(bytes))
    throw new Error('its checksum is wrong');
  given.copy(checksum);
  return tlvs;
}

function parseBinary(input: Buffer): Parsed {
  if (input.length < FIXED_SIZE) return null;
  if (input[12] !== 0x20 && input[12] !== 0x21)
    throw new Error('its version or command is unknown');
  const length = FIXED_SIZE + input.readUInt16BE(14);
  if (input.length < length) return null;
  if (input[12] === 0x20) return { header: OWN, length };
  const bytes = Buffer.from(input.subarray(0, length));
  const block = ADDRESS_BLOCKS[bytes[13] >> 4];
  if (block === undefined || (bytes[13] & 0xf) > 2 || FIXED_SIZE + block > length)
    throw new Error('its addresses are invalid');
  const size = (block - 4) / 2;
  const endpoint = (side: number): Endpoint | null => {
    if (size !== 4 && size !== 16) return null;
    const address = new Ip(
      bytes.subarray(FIXED_SIZE + side * size, FIXED_SIZE + (side + 1) * size),
    );
    return ipEndpoint(address.toString(), bytes.readUInt16BE(FIXED_SIZE + 2 * size + 2 * side));
  };
  return {
    header: {
      source: endpoint(0),
      destination: endpoint(1),
      tlvs: parseTlvs(bytes, FIXED_SIZE + block),
    },
    length,
  };
}

/** Null until it is whole. Throws an error that says what is wrong with it. */
export function parseProxyHeader(bytes: Buffer): Parsed {
  if (startsLike(bytes, SIGNATURE)) return parseBinary(bytes);
  if (startsLike(bytes, TEXT_START)) return parseText(bytes);
  throw new Error(NO_HEADER);
}

/** Both in one family, or null if one is no IP address. */
function addressesOf({ source, destination }: ProxyHeader): [Ip, Ip] | null {
  if (
    source === null ||
    destination === null ||
    source.family === 'unix' ||
    destination.family === 'unix'
  )
    return null;
  const [from, to] = [source, destination].map(({ host }) => new Ip(host.split('%')[0]));
  return source.family === destination.family ? [from, to] : [from.toV6(), to.toV6()];
}

export function writeProxyText(header: ProxyHeader): Buffer {
  const addresses = addressesOf(header);
  if (addresses === null) return Buffer.from('PROXY UNKNOWN\r\n');
  return Buffer.from(
    `PROXY TCP${addresses[0].isV4 ? 4 : 6} ${addresses.join(' ')} ${header.source?.port} ${header.destination?.port}\r\n`,
  );
}

function uint16(value: number): Buffer {
  return Buffer.of(value >> 8, value);
}

export function writeTlvs(tlvs: readonly Tlv[]): Buffer {
  return Buffer.concat(
    tlvs.flatMap(([type, value]) => [Buffer.of(type), uint16(value.length), value]),
  );
}

/** Throws if the TLVs do not fit. */
export function writeProxyBinary(header: ProxyHeader, withChecksum: boolean): Buffer {
  const addresses = addressesOf(header);
  const tlvs: Tlv[] = withChecksum
    ? [[TlvType.Crc32c, Buffer.alloc(4)], ...header.tlvs]
    : [...header.tlvs];
  const block =
    addresses === null
      ? []
      : [
          ...addresses.map(({ bytes }) => bytes),
          uint16(header.source?.port ?? 0),
          uint16(header.destination?.port ?? 0),
        ];
  const [front, back] = [Buffer.concat(block), writeTlvs(tlvs)];
  if (front.length + back.length > MAX_REST) throw new Error('the PROXY header is too large');
  const kind = Buffer.of(
    header.source === null ? 0x20 : 0x21,
    addresses === null ? 0 : addresses[0].isV4 ? 0x11 : 0x21,
  );
  const bytes = Buffer.concat([SIGNATURE, kind, uint16(front.length + back.length), front, back]);
  if (withChecksum) bytes.writeUInt32BE(crc32c(bytes), FIXED_SIZE + front.length + 3);
  return bytes;
}

/** False as soon as the first bytes show that they are something else. */
export function mayBeProxyHeader(bytes: Buffer): boolean {
  return startsLike(bytes, SIGNATURE) || startsLike(bytes, TEXT_START);
}
