// Turns transports, pools and the limits of HTTP/2 into their settings, loading TLS only where it is used.
import { loadPart } from '../../base/load.js';
import type { Http2Settings } from '../../http/mux.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { parseAddress, type Endpoint } from '../../net/address.js';
import { rawOptions } from '../../net/socket-options.js';
import type * as Acceptor from '../../net/tls/acceptor.js';
import { HTTP_VERSIONS, isHttp, namesOf } from '../../upstream/muxes.js';
import type { PoolSettings, Transport } from '../../upstream/transport.js';
import { inRange, optionalTimeout, timeout } from './fields.js';
import { titleOf } from './protocols.js';
import type { Language } from './rules.js';

export function compileHttp2({
  maxStreams = 100,
  streamWindow = 262_144,
  maxGlitches = 1000,
  pingInterval,
}: spec.Http2 = {}): Http2Settings {
  return within(['http2'], () => ({
    maxStreams: inRange(['maxStreams'], maxStreams, 1, 10_000),
    streamWindow: inRange(['streamWindow'], streamWindow, 65_535, 1 << 24),
    maxGlitches,
    pingInterval: timeout(['pingInterval'], pingInterval, Infinity),
  }));
}

function usualAlpn(http: boolean, protocol: spec.Protocol | undefined): string[] {
  if (!http) return [];
  if (protocol === undefined) return [HTTP_VERSIONS.http2.alpn, HTTP_VERSIONS.http1.alpn];
  return isHttp(protocol) ? [HTTP_VERSIONS[protocol].alpn] : [];
}

export function compileAcceptor(
  { tls, protocol }: spec.Bind,
  http: boolean,
  field: FieldPath,
): Acceptor.TlsAcceptor | null {
  if (tls === undefined) return null;
  const { TlsAcceptor } = loadPart(() => import('../../net/tls/acceptor.js'));
  return within(['tls'], () => new TlsAcceptor(tls, usualAlpn(http, protocol), [...field, 'tls']));
}

function ipAddress(key: string, text: string | undefined): Endpoint | null {
  const address = text === undefined ? null : within([key], () => parseAddress(text));
  if (address?.family === 'name' || address?.family === 'unix')
    throw new FieldError([key], 'must be an IP address and a port');
  return address;
}

function compileNamedHost({ ipVersion }: spec.NamedHost): Transport['namedHost'] {
  if (ipVersion === undefined || ipVersion === 4 || ipVersion === 6) return { ipVersion };
  throw new FieldError(['namedHost', 'ipVersion'], 'must be 4 or 6');
}

function checkProtocols({ protocol, upgradeProtocol }: spec.Transport): void {
  if (protocol !== undefined) within(['protocol'], () => namesOf(protocol));
  if (upgradeProtocol === undefined || isHttp(upgradeProtocol)) return;
  const title = titleOf('upgradeProtocol', upgradeProtocol);
  throw new FieldError(['upgradeProtocol'], `${title} has no upgrades`);
}

function compileConnector({ tls, protocol }: spec.Transport, field: FieldPath): Transport['tls'] {
  if (tls === undefined) return null;
  const { TlsConnector } = loadPart(() => import('../../net/tls/connector.js'));
  return within(['tls'], () => new TlsConnector(tls, usualAlpn(true, protocol), [...field, 'tls']));
}

function compileQuic(
  transport: spec.Transport,
  tls: Transport['tls'],
  field: FieldPath,
): Transport['quic'] {
  if (transport.protocol !== 'http3') return null;
  const { QuicConnector } = loadPart(() => import('../../net/quic/connector.js'));
  return new QuicConnector(transport, tls, field);
}

/** `field` is where it stands in its resource. It adds the secrets that it names to the language's needs. */
export function compileTransport(
  transport: spec.Transport,
  language: Language,
  field: FieldPath = ['transport'],
): Transport {
  const { protocol, tls, proxyHeader, socket } = transport;
  return within(field, () => {
    checkProtocols(transport);
    const connector = compileConnector(transport, field);
    const quic = compileQuic(transport, connector, field);
    if (transport.upgradeProtocol === 'http3')
      throw new FieldError(['upgradeProtocol'], 'no tunnel is made over HTTP/3');
    language.needs.push(...(connector?.needs ?? []), ...(quic?.needs ?? []));
    const { scheme = tls ? 'https' : 'http' } = transport;
    if (!/^[a-z][a-z\d+.-]*$/.test(scheme))
      throw new FieldError(['scheme'], `"${scheme}" is not a scheme`);
    if (socket) within(['socket'], () => rawOptions(socket, parseAddress(':0') as Endpoint, false));
    const headers = proxyHeader && loadPart(() => import('./proxy-header.js'));
    return {
      identity: JSON.stringify(transport),
      protocol,
      followsProtocol: transport.followProtocol === true,
      upgradeProtocol: transport.upgradeProtocol,
      scheme,
      tls: connector,
      quic,
      sni: tls?.sni?.includes('%')
        ? language.compiler.format([...field, 'tls', 'sni'], tls.sni)
        : (tls?.sni ?? null),
      proxyHeader:
        proxyHeader && headers
          ? within(['proxyHeader'], () =>
              headers.compileProxyHeader(proxyHeader, language, [...field, 'proxyHeader']),
            )
          : null,
      socks4: ipAddress('socks4', transport.socks4),
      source: ipAddress('source', transport.source),
      lastSourcePort: inRange(['lastSourcePort'], transport.lastSourcePort ?? 0, 0, 65_535),
      ipv6Source: ipAddress('ipv6Source', transport.ipv6Source),
      foreignSource:
        transport.foreignSource === undefined
          ? null
          : language.compiler.format([...field, 'foreignSource'], transport.foreignSource),
      namedHost: transport.namedHost ? compileNamedHost(transport.namedHost) : null,
      reverse: transport.reverse === true,
      socket: socket ?? null,
    };
  });
}

export const USUAL_POOL: PoolSettings = {
  maxIdle: 1024,
  idleTimeout: 30_000,
  reuse: 'always',
  maxReuse: Infinity,
  maxAge: Infinity,
  maxStreamAge: Infinity,
  pretendKeepAlive: false,
  dropsTrailers: false,
  key: null,
};

/** Only the fields that are set. */
export function compilePool(pool: spec.Pool = {}, language: Language): Partial<PoolSettings> {
  const { maxIdle, idleTimeout, reuse, maxReuse, maxAge, pretendKeepAlive, key } = pool;
  const settings = {
    maxIdle: maxIdle && inRange(['pool', 'maxIdle'], maxIdle, 0, 1_000_000),
    idleTimeout:
      idleTimeout === undefined ? undefined : timeout(['pool', 'idleTimeout'], idleTimeout, 0),
    reuse,
    maxReuse,
    maxAge: maxAge === undefined ? undefined : timeout(['pool', 'maxAge'], maxAge, Infinity),
    maxStreamAge: optionalTimeout(['pool', 'maxStreamAge'], pool.maxStreamAge) ?? undefined,
    pretendKeepAlive,
    dropsTrailers: pool.dropHttp1Trailers,
    key: key && language.compiler.format(['pool', 'key'], key),
  };
  return Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));
}
