// Decides which of a server's connections a stream may use.
import { isIP } from 'node:net';
import type { UpstreamConnection } from '../http/mux.js';
import { formatAddress, ipEndpoint, type Address, type Endpoint } from '../net/address.js';
import type { RawOption } from '../net/driver.js';
import { rawOption } from '../net/socket-options.js';
import type { Pool } from '../upstream/pool.js';
import type { Server } from '../upstream/server.js';
import type { Subpool } from '../upstream/subpool.js';
import { USUAL_LEG, type AlpnOffers, type Leg } from '../upstream/transport.js';
import type { Exchange } from './exchange.js';
import { namedHostOf } from './named-host.js';

/** These schemes log a connection in, and not a request. */
const CONNECTION_LOGIN = /^(ntlm|negotiate)\b/i;

function isAnyHost(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** Whether the server stands for the host that the client itself has connected to. */
export function passesThrough(stream: Exchange, server: Server): boolean {
  return isAnyHost(server.settings.address.host) && stream.givenDestination === null;
}

/** Null if the server has a whole address of its own. */
function destinationOf(stream: Exchange, { server }: Pool): Address | null {
  const { address, portOffset } = server.settings;
  const anyHost = isAnyHost(address.host);
  if (address.family === 'unix' || (!anyHost && address.port !== 0)) return null;
  const { destination, session } = stream;
  if (destination.family === 'unix') throw new Error('the client has no destination to send to');
  const port = address.port || (destination.port + portOffset) & 0xffff;
  if (address.family === 'name') return { ...address, port };
  const endpoint = ipEndpoint(anyHost ? destination.host : address.host, port);
  const { local } = session.socket;
  const isOwn = endpoint.port === local.port && formatAddress(endpoint) === formatAddress(local);
  if (isOwn && !session.diverted) throw new Error('the destination is the proxy itself');
  return endpoint;
}

function whereTo(stream: Exchange, pool: Pool): Pick<Leg, 'destination' | 'named'> {
  const { transport } = pool;
  const address =
    transport.namedHost === null ? destinationOf(stream, pool) : namedHostOf(stream, transport);
  if (address?.family === 'name') return { destination: null, named: address };
  return { destination: address, named: null };
}

/** Null if there is no address to connect from. */
function sourceOf(stream: Exchange, { transport }: Pool): Endpoint | null {
  if (stream.settings.clientSource !== null)
    return stream.source.family === 'unix' ? null : ipEndpoint(stream.source.host, 0);
  const text = transport.foreignSource?.(stream) ?? '';
  if (isIP(text) !== 0) return ipEndpoint(text, 0);
  const [, host = '', port] = /^\[?(.*?)]?:(\d+)$/.exec(text) ?? [];
  return isIP(host) === 0 ? null : ipEndpoint(host, Number(port) & 0xffff);
}

function marksOf({ ruleState, settings }: Exchange, { target }: Pool): RawOption[] {
  const { mark = settings.clientSource?.mark, tos } = ruleState?.serverMarks ?? {};
  const options = mark === undefined ? [] : [rawOption('mark', mark)];
  return tos === undefined
    ? options
    : [...options, rawOption(target.address.family === 'ipv6' ? 'trafficClass' : 'tos', tos)];
}

/** A name that is an IP address, or has a port, is not one that SNI may carry. */
function asServerName(text: string): string {
  const name = text.replace(/:\d*$/, '').toLowerCase();
  return /^(?![\d.]+$)[\w.-]{1,253}$/.test(name) ? name : '';
}

function offersOf({ settings, request }: Exchange, { transport }: Pool): AlpnOffers | null {
  if (request === null || transport.tls === null || transport.tls.keepsAlpn) return null;
  return settings.serverAlpn;
}

function legOf(stream: Exchange, pool: Pool): Leg {
  const { sni, proxyHeader, upgradeProtocol, protocol, tls } = pool.transport;
  const negotiable =
    protocol === undefined && tls?.terms.ALPNProtocols?.includes('h2') ? 'http1' : undefined;
  const followed = (stream.request?.version ?? '') >= '2.0' ? 'http2' : 'http1';
  const { destination, named } = whereTo(stream, pool);
  const source = sourceOf(stream, pool);
  const spoofing =
    source === null
      ? []
      : [rawOption(source.family === 'ipv6' ? 'transparent6' : 'transparent', 1)];
  return {
    source,
    destination,
    named,
    sni: typeof sni === 'function' ? asServerName(sni(stream)) : null,
    prefix: proxyHeader?.(stream) ?? null,
    protocol: stream.request?.upgrade
      ? (upgradeProtocol ?? negotiable)
      : pool.transport.followsProtocol
        ? followed
        : undefined,
    offers: offersOf(stream, pool),
    options: [...marksOf(stream, pool), ...spoofing],
  };
}

function isUsual(stream: Exchange, { transport, settings, server }: Pool): boolean {
  const { request, ruleState } = stream;
  const fixed =
    transport.proxyHeader === null &&
    !transport.followsProtocol &&
    transport.foreignSource === null &&
    transport.namedHost === null &&
    typeof transport.sni !== 'function' &&
    settings.key === null &&
    server.settings.fixedAddress;
  return (
    fixed &&
    stream.settings.clientSource === null &&
    (request === null || request.upgrade === '') &&
    (ruleState === null || ruleState.serverMarks === null)
  );
}

/** A sidecar's every inbound request comes here, so the common parts are joined without JSON. */
function keyOf(leg: Leg, configured: string | undefined): string {
  const { source, sni, prefix, protocol, offers, options } = leg;
  const destination = leg.destination ?? leg.named;
  const common = `${destination?.host} ${destination?.port} ${sni ?? '/'} ${protocol} ${offers?.key}`;
  if (source === null && prefix === null && options.length === 0 && configured === undefined)
    return common;
  return common + JSON.stringify([source, prefix?.toString('latin1'), options, configured]);
}

/** Throws an error that says why the stream can go nowhere. */
export function subpoolFor(stream: Exchange, pool: Pool): Subpool {
  const { request, session } = stream;
  const login = request?.headers.get('authorization');
  if (login !== undefined && CONNECTION_LOGIN.test(login)) session.pinned = true;
  const own = request !== null && (session.pinned || pool.settings.reuse === 'never');
  if (isUsual(stream, pool)) {
    const offers = offersOf(stream, pool);
    if (offers === null) return own ? pool.privateSubpool(session, '', pool.usual.leg) : pool.usual;
    if (!own)
      return pool.subpools.get(offers.key) ?? pool.subpool(offers.key, { ...USUAL_LEG, offers });
  }
  const leg = legOf(stream, pool);
  const key = keyOf(leg, pool.settings.key?.(stream));
  return own ? pool.privateSubpool(session, key, leg) : pool.subpool(key, leg);
}

/** For a server with a strict limit: an idle connection that fits, or else room for a new one. */
function takeWithinLimit(subpool: Subpool): UpstreamConnection | undefined {
  const { server, usual, subpools } = subpool.pool;
  if (server.liveCounters.activeConnections < server.limit) return undefined;
  const fitting = subpool.take(0);
  if (fitting !== undefined) return fitting;
  const other = [usual, ...subpools.values()].find(({ hasRoom }) => hasRoom);
  other?.take(0)?.close();
  return undefined;
}

export function takeConnection(stream: Exchange, subpool: Subpool): UpstreamConnection | undefined {
  const found = takeReusable(stream, subpool);
  return found === undefined && subpool.pool.server.limits.strict
    ? takeWithinLimit(subpool)
    : found;
}

/** A connection that the reuse mode lets this stream have. */
function takeReusable(stream: Exchange, subpool: Subpool): UpstreamConnection | undefined {
  const { session } = stream;
  const { pool } = subpool;
  const { reuse } = pool.settings;
  if (reuse === 'never') return subpool.take(0);
  const first = reuse !== 'always' && session.streams === 1;
  const found = first && reuse === 'safe' ? undefined : subpool.take(first ? 2 : 0);
  if (
    found !== undefined ||
    !session.pinned ||
    subpool.leg !== pool.usual.leg ||
    pool.usual.protocol === 'http2' ||
    pool.usual.protocol === 'http3' ||
    pool.expectedProtocol === 'http2' ||
    first
  )
    return found;
  // The server's challenge came on a shared connection, which may be the one that it expects the answer on.
  const borrowed = pool.usual.take(0);
  if (borrowed !== undefined) subpool.adopt(borrowed);
  return borrowed;
}
