// Turns a listener's or a log forwarder's binds into the settings of their sockets.
import { loadPart } from '../../base/load.js';
import type { BindIdentity } from '../../http/session.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import {
  formatAddress,
  parseAddress,
  UNNAMED,
  type Address,
  type Endpoint,
} from '../../net/address.js';
import { SocketOptions } from '../../net/socket-options.js';
import type { Socket } from '../../net/socket.js';
import type { TlsAcceptor } from '../../net/tls/acceptor.js';
import { isHttp } from '../../upstream/muxes.js';
import type * as Quic from '../ports/quic-bind.js';
import { inRange, required } from './fields.js';
import { titleOf } from './protocols.js';
import { compileAcceptor } from './transport.js';

export interface BindSettings extends BindIdentity {
  readonly counted: boolean;
  readonly fileMode: number | undefined;
  readonly fileUser: string | undefined;
  readonly fileGroup: string | undefined;
  readonly ipv6Only: boolean;
  readonly reusePort: boolean;
  readonly tls: TlsAcceptor | null;
  /** Null unless it speaks HTTP/3. */
  readonly quic: Quic.QuicBind | null;
  /** A proxy in front sends a header first: that of the PROXY protocol, a NetScaler's, or both. */
  readonly acceptProxy: boolean;
  readonly proxyProtocol: boolean;
  readonly netscalerMagic: number | undefined;
  readonly optionalProxy: boolean;
  /** It has no socket, and takes what a chain hands to it. */
  readonly internal: boolean;
  /** It has no socket, and dials this server for connections on which to take requests. */
  readonly reverseServer: string | null;
  readonly reverseConnections: number;
  readonly originalDestination: ((socket: Socket) => Endpoint | null) | null;
  readonly maxConnections: number;
  readonly protocol: spec.Protocol | undefined;
  readonly socket: spec.SocketSettings | undefined;
  readonly address: Address;
  readonly backlog: number;
  /** An inherited socket to use, in place of `address`. */
  readonly fd?: number;
  /** Two binds with one key are the same socket. */
  readonly key: string;
}

export const quicPart = (): typeof Quic => loadPart(() => import('../ports/quic-bind.js'));

const MAX_REVERSE_CONNECTIONS = 10_000;

function reverseServerOf(bind: spec.Bind, mode: spec.Mode | undefined): string | null {
  const server = /^reverse:([^/]+\/.+)$/.exec(bind.address ?? '')?.[1];
  if (server === undefined) {
    if (bind.reverseConnections === undefined) return null;
    throw new FieldError(['reverseConnections'], 'needs a reverse address');
  }
  if (mode === 'tcp' || (bind.protocol ?? 'http2') !== 'http2')
    throw new FieldError(['address'], 'a reverse bind speaks only HTTP/2');
  if (bind.tls !== undefined || bind.acceptProxy)
    throw new FieldError(
      ['address'],
      'a reverse bind has its TLS and PROXY from the server that it names',
    );
  return server;
}

export function compileBinds({ name, binds = [], mode, timeouts }: spec.Listener): BindSettings[] {
  const keys = new Set<string>();
  return binds.map((bind, index) =>
    within(['binds', index], () => {
      const inherited = /^fd:(\d{1,6})$/.exec(bind.address ?? '');
      const fd = inherited === null ? undefined : Number(inherited[1]);
      const internal = bind.address === 'internal';
      const reverseServer = reverseServerOf(bind, mode);
      const address =
        inherited || internal || reverseServer !== null
          ? UNNAMED
          : within(['address'], () => parseAddress(required([], bind.address)));
      const anyPort = reverseServer !== null || (address.family !== 'unix' && address.port === 0);
      const udp = bind.protocol === 'http3';
      const place = reverseServer ?? (udp ? 'udp:' : '') + formatAddress(address);
      const reusePort = bind.reusePort === true;
      const sharer = reusePort ? ` ${name}` : '';
      const ownSocket = anyPort || (reusePort && keys.has(place + sharer));
      const key = internal
        ? `internal ${name}`
        : (inherited?.[0] ?? place + (ownSocket ? ` ${name} ${index}` : sharer));
      if (keys.has(key)) throw new FieldError(['address'], `${key} is given twice`);
      keys.add(key);
      if (!/^[0-7]{3,4}$/.test(bind.fileMode ?? '600'))
        throw new FieldError(['fileMode'], 'must be three or four octal digits');
      const fileMode = bind.fileMode === undefined ? undefined : parseInt(bind.fileMode, 8);
      if (bind.protocol !== undefined && !isHttp(bind.protocol)) {
        const title = titleOf('protocol', bind.protocol);
        throw new FieldError(['protocol'], `${title} is spoken only to servers`);
      }
      if (mode === 'tcp' && bind.protocol !== undefined)
        throw new FieldError(['protocol'], 'needs mode http');
      if (udp && bind.ipv6Only) throw new FieldError(['ipv6Only'], 'is not supported with HTTP/3');
      if (reusePort && (udp || address.family === 'unix'))
        throw new FieldError(['reusePort'], 'needs a TCP address');
      if (reusePort) within(['reusePort'], () => new SocketOptions('sharing a port'));
      if (!udp && bind.altSvc !== undefined)
        throw new FieldError(['altSvc'], 'needs protocol http3');
      if (mode === 'tcp' && bind.tls?.allowPlaintext && !timeouts?.inspect) {
        throw new FieldError(
          ['tls', 'allowPlaintext'],
          'needs timeouts.inspect in TCP mode, as it delays a server that speaks first',
        );
      }
      const tls = compileAcceptor(bind, mode !== 'tcp', ['binds', index]);
      return {
        tls,
        quic: udp ? new (quicPart().QuicBind)(bind, address, tls, ['binds', index]) : null,
        maxConnections: bind.maxConnections ?? Infinity,
        internal,
        originalDestination: bind.originalDestination
          ? within(
              ['originalDestination'],
              loadPart(() => import('../../net/original-destination.js')).originalDestinations,
            )
          : null,
        acceptProxy: bind.acceptProxy === true || bind.netscalerMagic !== undefined,
        proxyProtocol: bind.acceptProxy === true,
        netscalerMagic: bind.netscalerMagic,
        optionalProxy: bind.optionalProxy === true,
        reverseServer,
        reverseConnections: inRange(
          ['reverseConnections'],
          bind.reverseConnections ?? 1,
          1,
          MAX_REVERSE_CONNECTIONS,
        ),
        protocol: reverseServer === null ? bind.protocol : 'http2',
        socket: bind.socket,
        address,
        fd,
        key,
        fileMode,
        fileUser: bind.fileUser,
        fileGroup: bind.fileGroup,
        ipv6Only: bind.ipv6Only === true,
        reusePort,
        name: bind.name ?? '',
        counted: bind.counted === true,
        id: bind.id ?? index + 1,
        backlog: inRange(['backlog'], bind.backlog ?? 4096, 1, 1 << 20),
      };
    }),
  );
}
