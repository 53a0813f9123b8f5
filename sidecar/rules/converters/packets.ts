// Converters that read the fields of an Ethernet frame, an IP packet or a TCP header.
import { Ip } from '../../net/ip.js';
import type { Converter } from '../keyword.js';
import { parseBounded, type Sample, type SampleType } from '../sample.js';
import { onBytes } from './inputs.js';
import {
  parseEthernet,
  parseIp,
  parseTcp,
  type IpPacket,
  type TcpHeader,
} from './packet-headers.js';

const TCP = 6;
/** The size of an Ethernet header that has no VLAN tag. */
const UNTAGGED = 14;

function fieldsOf<Header>(parse: (bytes: Buffer) => Header | undefined) {
  return (
    name: string,
    type: SampleType,
    summary: string,
    read: (header: Header) => Sample | undefined,
  ): Converter =>
    onBytes(name, '', type, summary, () => (bytes) => {
      const header = parse(bytes);
      return header === undefined ? undefined : read(header);
    });
}

const ofFrame = fieldsOf(parseEthernet);
const ofPacket = fieldsOf(parseIp);
const ofTcp = fieldsOf(parseTcp);

/** The bytes of an input may be borrowed, and an address may outlive them. */
const copyAddress = (bytes: Buffer): Ip => new Ip(Buffer.from(bytes));

function optionBit(kind: number): number {
  return kind < 2 ? 0 : 1 << Math.min(kind - 2, 7);
}

/** What stays the same over the connections of one host. */
function fingerprint(ip: IpPacket, tcp: TcpHeader): Buffer {
  const ttlClass = [32, 64, 128, 255].findIndex((initial) => ip.ttl <= initial);
  const congestionFlags = tcp.flags >> 6;
  const scale = tcp.windowScale === undefined ? 0 : Math.min(tcp.windowScale, 14) + 1;
  const bytes = Buffer.alloc(8);
  bytes[0] = ip.tos;
  bytes[1] =
    (Number(ip.version === 6) << 7) |
    (Number(ip.dontFragment) << 6) |
    (ttlClass << 4) |
    (Number(ip.hasOptions) << 3) |
    (Number(ip.dataLength > tcp.size) << 2) |
    congestionFlags;
  bytes[2] = ((tcp.size / 4) << 4) | scale;
  bytes.writeUInt16BE(tcp.window, 3);
  bytes.writeUInt16BE(tcp.segmentSize ?? 0, 5);
  bytes[7] = tcp.kinds.reduce((bits, kind) => bits | optionBit(kind), 0);
  return bytes;
}

export const packetConverters: Converter[] = [
  ofFrame('eth.data', 'bin', 'What follows the Ethernet header.', ({ data }) => data),
  ofFrame('eth.hdr', 'bin', 'The Ethernet header, with its VLAN tags.', ({ header }) => header),
  ofFrame('eth.dst', 'bin', 'The destination MAC address.', ({ header }) => header.subarray(0, 6)),
  ofFrame('eth.src', 'bin', 'The source MAC address.', ({ header }) => header.subarray(6, 12)),
  ofFrame('eth.proto', 'int', 'The EtherType after any VLAN tags.', ({ protocol }) => protocol),
  onBytes(
    'eth.vlan',
    '',
    'int',
    'The innermost VLAN ID. Without one it is 0, and in haproxy.cfg no sample.',
    (_, { asHaproxy }) =>
      (bytes) => {
        const frame = parseEthernet(bytes);
        return asHaproxy && frame?.header.length === UNTAGGED ? undefined : frame?.vlan;
      },
  ),

  ofPacket('ip.data', 'bin', 'What follows the IP header.', ({ data }) => data),
  ofPacket('ip.hdr', 'bin', 'The IP header, with options or extensions.', ({ header }) => header),
  ofPacket('ip.df', 'int', '1 for "don\'t fragment" or IPv6, else 0.', (ip) =>
    Number(ip.dontFragment),
  ),
  ofPacket('ip.dst', 'ip', "A packet's destination.", (ip) => copyAddress(ip.destination)),
  ofPacket('ip.src', 'ip', "A packet's source.", (ip) => copyAddress(ip.source)),
  ofPacket('ip.proto', 'int', "The number of a packet's transport.", ({ protocol }) => protocol),
  ofPacket('ip.tos', 'int', 'The type of service, or traffic class.', ({ tos }) => tos),
  ofPacket('ip.ttl', 'int', 'The time to live, or hop limit.', ({ ttl }) => ttl),
  ofPacket('ip.ver', 'int', 'The IP version, 4 or 6.', ({ version }) => version),
  onBytes(
    'ip.fp',
    '[mode]',
    'bin',
    "An 8-byte fingerprint of a TCP packet's sender. The mode is a sum: 1 appends the TTL, 2 the option kinds, 4 the source.",
    ([modeText = '0']) => {
      const mode = parseBounded(modeText, 0, 7);
      return (bytes) => {
        const ip = parseIp(bytes);
        const tcp = ip?.protocol === TCP ? parseTcp(ip.data) : undefined;
        if (ip === undefined || tcp === undefined) return undefined;
        const parts = [fingerprint(ip, tcp)];
        if (mode & 1) parts.push(Buffer.of(ip.ttl));
        if (mode & 2) parts.push(Buffer.from(tcp.kinds));
        if (mode & 4) parts.push(ip.source);
        return Buffer.concat(parts);
      };
    },
  ),

  ofTcp('tcp.dst', 'int', "A TCP header's destination port.", ({ destination }) => destination),
  ofTcp('tcp.src', 'int', "A TCP header's source port.", ({ source }) => source),
  ofTcp('tcp.flags', 'int', 'The eight flags, from FIN (1) to CWR (128).', ({ flags }) => flags),
  ofTcp('tcp.seq', 'int', 'The sequence number.', ({ sequence }) => sequence),
  ofTcp('tcp.win', 'int', 'The window, not scaled.', ({ window }) => window),
  ofTcp('tcp.options_list', 'bin', 'A byte for the kind of each option.', (tcp) =>
    Buffer.from(tcp.kinds),
  ),
  ofTcp('tcp.options.mss', 'int', 'The maximum segment size, or 0.', (tcp) => tcp.segmentSize ?? 0),
  ofTcp('tcp.options.sack', 'int', '1 if SACK is permitted, else 0.', (tcp) =>
    Number(tcp.permitsSack),
  ),
  ofTcp('tcp.options.tsopt', 'int', '1 if there is a timestamp, else 0.', (tcp) =>
    Number(tcp.timestamp !== undefined),
  ),
  ofTcp('tcp.options.tsval', 'int', "The sender's timestamp.", ({ timestamp }) => timestamp),
  ofTcp('tcp.options.wscale', 'int', 'The window scale, or 0.', (tcp) => tcp.windowScale ?? 0),
  ofTcp('tcp.options.wsopt', 'int', '1 if there is a window scale, else 0.', (tcp) =>
    Number(tcp.windowScale !== undefined),
  ),
];
