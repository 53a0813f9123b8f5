// Parsers of Ethernet, IP and TCP headers. A header that is cut short or unsound gives undefined.

export interface EthernetFrame {
  readonly header: Buffer;
  readonly data: Buffer;
  readonly protocol: number;
  /** The innermost, or 0. */
  readonly vlan: number;
}

const VLAN_TYPES = [0x8100, 0x88a8, 0x9100];

export function parseEthernet(bytes: Buffer): EthernetFrame | undefined {
  let vlan = 0;
  for (let end = 14; end <= bytes.length; end += 4) {
    const protocol = bytes.readUInt16BE(end - 2);
    if (end > 14) vlan = bytes.readUInt16BE(end - 4) & 0xfff;
    if (!VLAN_TYPES.includes(protocol))
      return { header: bytes.subarray(0, end), data: bytes.subarray(end), protocol, vlan };
  }
  return undefined;
}

export interface IpPacket {
  readonly version: 4 | 6;
  /** With its options or extensions. */
  readonly header: Buffer;
  readonly data: Buffer;
  /** As the header states it. A saved SYN keeps less. */
  readonly dataLength: number;
  readonly hasOptions: boolean;
  readonly tos: number;
  readonly ttl: number;
  readonly dontFragment: boolean;
  readonly protocol: number;
  readonly source: Buffer;
  readonly destination: Buffer;
}

function parseIpv4(bytes: Buffer): IpPacket | undefined {
  const size = (bytes[0] & 0xf) * 4;
  if (size < 20 || size > bytes.length) return undefined;
  return {
    version: 4,
    header: bytes.subarray(0, size),
    data: bytes.subarray(size),
    dataLength: bytes.readUInt16BE(2) - size,
    hasOptions: size > 20,
    tos: bytes[1],
    ttl: bytes[8],
    dontFragment: (bytes[6] & 0x40) !== 0,
    protocol: bytes[9],
    source: bytes.subarray(12, 16),
    destination: bytes.subarray(16, 20),
  };
}

const FRAGMENT = 44;
const AUTHENTICATION = 51;
/** RFC 7045's, but for ESP, behind which nothing can be read. */
const EXTENSIONS = [0, 43, FRAGMENT, AUTHENTICATION, 60, 135, 139, 140];

function extensionSize(type: number, lengthByte: number): number {
  if (type === FRAGMENT) return 8;
  return type === AUTHENTICATION ? (lengthByte + 2) * 4 : (lengthByte + 1) * 8;
}

function parseIpv6(bytes: Buffer): IpPacket | undefined {
  let size = 40;
  let protocol = bytes[6];
  while (EXTENSIONS.includes(protocol)) {
    if (size + 8 > bytes.length) return undefined;
    const next = bytes[size];
    size += extensionSize(protocol, bytes[size + 1]);
    protocol = next;
  }
  if (size > bytes.length) return undefined;
  return {
    version: 6,
    header: bytes.subarray(0, size),
    data: bytes.subarray(size),
    dataLength: 40 + bytes.readUInt16BE(4) - size,
    hasOptions: size > 40,
    tos: (bytes.readUInt16BE(0) >> 4) & 0xff,
    ttl: bytes[7],
    dontFragment: true,
    protocol,
    source: bytes.subarray(8, 24),
    destination: bytes.subarray(24, 40),
  };
}

export function parseIp(bytes: Buffer): IpPacket | undefined {
  const version = bytes[0] >> 4;
  if (version === 4) return parseIpv4(bytes);
  return version === 6 ? parseIpv6(bytes) : undefined;
}

export interface TcpHeader {
  readonly size: number;
  readonly source: number;
  readonly destination: number;
  readonly sequence: number;
  readonly flags: number;
  readonly window: number;
  /** Of all its options, in order. */
  readonly kinds: readonly number[];
  readonly segmentSize: number | undefined;
  readonly windowScale: number | undefined;
  readonly permitsSack: boolean;
  readonly timestamp: number | undefined;
}

enum Option {
  End = 0,
  Padding = 1,
  SegmentSize = 2,
  WindowScale = 3,
  SackPermitted = 4,
  Timestamps = 8,
}

/** As in a TCP stack, an option of an impossible length ends the list. */
function parseOptions(bytes: Buffer): { kind: Option; value: Buffer }[] {
  const options = [];
  for (let at = 0; at < bytes.length && bytes[at] !== Option.End;) {
    const kind = bytes[at];
    const size = kind === Option.Padding ? 1 : (bytes[at + 1] ?? 0);
    if ((kind !== Option.Padding && size < 2) || at + size > bytes.length) break;
    options.push({ kind, value: bytes.subarray(at + 2, at + size) });
    at += size;
  }
  return options;
}

export function parseTcp(bytes: Buffer): TcpHeader | undefined {
  const size = (bytes[12] >> 4) * 4;
  if (size < 20 || size > bytes.length) return undefined;
  const options = parseOptions(bytes.subarray(20, size));
  const find = (wanted: Option, length: number): Buffer | undefined =>
    options.find(({ kind, value }) => kind === wanted && value.length === length)?.value;
  return {
    size,
    source: bytes.readUInt16BE(0),
    destination: bytes.readUInt16BE(2),
    sequence: bytes.readUInt32BE(4),
    flags: bytes[13],
    window: bytes.readUInt16BE(14),
    kinds: options.map(({ kind }) => kind),
    segmentSize: find(Option.SegmentSize, 2)?.readUInt16BE(),
    windowScale: find(Option.WindowScale, 1)?.readUInt8(),
    permitsSack: find(Option.SackPermitted, 0) !== undefined,
    timestamp: find(Option.Timestamps, 8)?.readUInt32BE(),
  };
}
