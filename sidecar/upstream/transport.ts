// How a server is reached, and what of that depends on the stream.
import type { Protocol, Reuse, SocketSettings } from '../model/generated/types.js';
import type { Endpoint, NamedAddress } from '../net/address.js';
import type { RawOption } from '../net/driver.js';
import type { QuicConnector } from '../net/quic/connector.js';
import type { TlsConnector } from '../net/tls/connector.js';
import type { RuleContext } from '../rules/context.js';

export interface Transport {
  /** Equal for two transports whose connections are interchangeable. */
  readonly identity: string;
  readonly protocol: Protocol | undefined;
  readonly upgradeProtocol: Protocol | undefined;
  readonly followsProtocol: boolean;
  readonly scheme: string;
  readonly tls: TlsConnector | null;
  /** Null unless it speaks HTTP/3. */
  readonly quic: QuicConnector | null;
  /** A text, or how to get it from a stream; null for the server's host name. */
  readonly sni: string | ((context: RuleContext) => string) | null;
  /** A check, which speaks for no client, gives null. */
  readonly proxyHeader: ((context: RuleContext | null) => Buffer) | null;
  readonly socks4: Endpoint | null;
  readonly source: Endpoint | null;
  /** The end of a range of ports that begins at that of `source`, or 0. */
  readonly lastSourcePort: number;
  /** In its place, towards an IPv6 address. */
  readonly ipv6Source: Endpoint | null;
  readonly foreignSource: ((context: RuleContext) => string) | null;
  /** Null unless each stream names the host to connect to. */
  readonly namedHost: Pick<NamedAddress, 'ipVersion'> | null;
  /** The server dials us. */
  readonly reverse: boolean;
  readonly socket: SocketSettings | null;
}

export const PLAIN: Transport = {
  identity: '',
  protocol: undefined,
  upgradeProtocol: undefined,
  followsProtocol: false,
  scheme: 'http',
  tls: null,
  quic: null,
  sni: null,
  proxyHeader: null,
  socks4: null,
  source: null,
  lastSourcePort: 0,
  ipv6Source: null,
  foreignSource: null,
  namedHost: null,
  reverse: false,
  socket: null,
};

export interface PoolSettings {
  readonly maxIdle: number;
  readonly idleTimeout: number;
  readonly reuse: Reuse;
  readonly maxReuse: number;
  readonly maxAge: number;
  readonly maxStreamAge: number;
  readonly pretendKeepAlive: boolean;
  readonly dropsTrailers: boolean;
  readonly key: ((context: RuleContext) => string) | null;
}

/** What a listener's requests offer in place of the transport's own ALPN. */
export interface AlpnOffers {
  /** Equal for equal offers. */
  readonly key: string;
  readonly http1: readonly string[] | undefined;
  readonly http2: readonly string[] | undefined;
}

/** What one stream asks of its connection, beyond the transport. Only equal ones share connections. */
export interface Leg {
  /** In place of the server's address. */
  readonly destination: Endpoint | null;
  /** The same, if it must be looked up first. */
  readonly named: NamedAddress | null;
  readonly source: Endpoint | null;
  readonly sni: string | null;
  readonly prefix: Buffer | null;
  readonly protocol: Protocol | undefined;
  readonly offers: AlpnOffers | null;
  readonly options: readonly RawOption[];
}

export const USUAL_LEG: Leg = {
  destination: null,
  named: null,
  source: null,
  sni: null,
  prefix: null,
  protocol: undefined,
  offers: null,
  options: [],
};
