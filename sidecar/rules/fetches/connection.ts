// Fetches of the two connections: their addresses, and what the kernel has measured on them.
import { networkInterfaces } from 'node:os';
import { lookUp } from '../../base/suggest.js';
import type { Endpoint } from '../../net/address.js';
import { keepLocalEnds } from '../../net/socket.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import { SocketOptions } from '../../net/socket-options.js';
import type { Socket } from '../../net/socket.js';
import type { RuleContext } from '../context.js';
import type { Fetch, Read } from '../keyword.js';
import type { Sample } from '../sample.js';
import { marked, plain } from './define.js';

type EndpointOf = (context: RuleContext) => Endpoint | undefined;
type SocketOf = (context: RuleContext) => Socket | null | undefined;

/** A Unix socket has neither address nor port. */
function ifIp(read: EndpointOf, part: (endpoint: Endpoint, context: RuleContext) => Sample): Read {
  return (context) => {
    const endpoint = read(context);
    return endpoint === undefined || endpoint.family === 'unix'
      ? undefined
      : part(endpoint, context);
  };
}

function addressAndPort(name: string, whose: string, read: EndpointOf): Fetch[] {
  return [
    plain(
      name,
      'ip',
      `The address ${whose}.`,
      ifIp(read, ({ host }) => new Ip(host)),
    ),
    plain(
      `${name}_port`,
      'int',
      `The port ${whose}.`,
      ifIp(read, ({ port }) => port),
    ),
  ];
}

/** Listing the interfaces takes several system calls, so a list is used for this many milliseconds. */
const INTERFACES_LIFETIME = 1000;

function isLocal(name: string, read: EndpointOf): Fetch {
  return {
    names: [`${name}_is_local`],
    args: '',
    type: 'bool',
    local: true,
    summary: `\`${name}\` is an address of this machine.`,
    compile() {
      let addresses: string[] = [];
      let listedAt = -Infinity;
      return ifIp(read, ({ host }, { clock }) => {
        if (host.startsWith('127.')) return true;
        if (clock.now - listedAt >= INTERFACES_LIFETIME) {
          const interfaces = Object.values(networkInterfaces());
          addresses = interfaces.flatMap((list = []) => list.map(({ address }) => address));
          listedAt = clock.now;
        }
        return addresses.includes(host);
      });
    },
  };
}

function clientSide(name: string, whose: string, read: EndpointOf): Fetch[] {
  return [...addressAndPort(name, whose, read), isLocal(name, read)];
}

/** Where each is in Linux's `struct tcp_info`. */
const TCP_TIMES = { rtt: 68, rttvar: 72 };
const TCP_COUNTS = { unacked: 24, sacked: 28, lost: 32, retrans: 36, fackets: 40, reordering: 88 };

function tcpInfo(name: string, socketOf: SocketOf, offset: number, divisor: number): Read {
  const options = new SocketOptions(name);
  return (context) => {
    const socket = socketOf(context);
    const value = socket && socket.fd >= 0 ? options.tcpInfo(socket, offset) : undefined;
    return value === undefined ? undefined : Math.round(value / divisor);
  };
}

function tcpTimes(prefix: string, peer: string, socketOf: SocketOf): Fetch[] {
  return Object.entries(TCP_TIMES).map(([field, offset]) => ({
    names: [`${prefix}_${field}`],
    args: '[unit]',
    type: 'int',
    summary: `The ${field === 'rtt' ? '' : 'variance of the '}round-trip time to the ${peer}, in \`ms\` (the default) or \`us\`.`,
    compile: ([unit = 'ms']) =>
      tcpInfo(`${prefix}_${field}`, socketOf, offset, lookUp({ ms: 1000, us: 1 }, unit, 'unit')),
  }));
}

const clientSocket: SocketOf = ({ session }) => session.socket;

const tcpCounts: Fetch[] = Object.entries(TCP_COUNTS).map(([field, offset]) => ({
  names: [`fc_${field}`],
  args: '',
  type: 'int',
  summary: `The kernel's \`tcpi_${field}\` for the client's connection.`,
  compile: () => tcpInfo(`fc_${field}`, clientSocket, offset, 1),
}));

/** A server that could not be reached has no socket, and its address is still worth logging. */
const serverEndpoint: EndpointOf = ({ attempt }) => {
  if (attempt === null) return undefined;
  const address = attempt.server.target;
  return attempt.socket?.remote ?? (address.family === 'name' ? undefined : address);
};

function keepingLocalEnds(fetch: Fetch): Fetch {
  return {
    ...fetch,
    compile(args, site) {
      keepLocalEnds();
      return fetch.compile(args, site);
    },
  };
}

export const connectionFetches: Fetch[] = [
  ...clientSide('src', 'of the client', ({ source }) => source),
  ...clientSide('dst', 'that the client connected to', ({ destination }) => destination),
  ...clientSide(
    'fc_src',
    "of the socket's peer, which only connection rules change",
    ({ session }) => session.connectionSource,
  ),
  ...clientSide(
    'fc_dst',
    "of the socket's own end, whatever rules have set",
    ({ session }) => session.connectionDestination ?? session.socket.local,
  ),
  plain(
    'so_id',
    'int',
    'The number of the bind that the client came by.',
    ({ session }) => session.bind.id,
  ),
  plain('so_name', 'str', 'The name of that bind.', ({ session: { bind } }) =>
    bind.name === '' ? undefined : toByteString(bind.name),
  ),
  {
    names: ['dst_conn'],
    args: '',
    type: 'int',
    summary: 'The open connections of that bind, this one included.',
    compile:
      (_, { phase }) =>
      ({ session: { siblings, socket, proxyHeader } }) => {
        const isNew = phase === 'connection' && socket.tls === null && proxyHeader === null;
        return (siblings?.size ?? 1) + (isNew ? 1 : 0);
      },
  },
  ...tcpTimes('fc', 'client', clientSocket),
  ...tcpCounts,
  ...marked({ needsResponse: true }, [
    ...addressAndPort(
      'bc_src',
      'from which the server was connected to',
      ({ attempt }) => attempt?.socket?.local,
    ).map(keepingLocalEnds),
    ...addressAndPort('bc_dst', 'of the server', serverEndpoint),
    ...tcpTimes('bc', 'server', ({ attempt }) => attempt?.socket),
    plain(
      'bc_reused',
      'bool',
      "The server's connection came from the pool.",
      ({ attempt }) => attempt?.reused,
    ),
  ]),
];
