// Envoy's attributes of a stream, as the variables of an expression. Each is read only if the expression asks.
import { evaluate } from '@marcbachmann/cel-js';
import type { X509Certificate } from 'node:crypto';
import type { Headers } from '../../http/headers.js';
import { formatAddress, type Endpoint } from '../../net/address.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { rfc2253Name } from '../../net/tls/names.js';
import type { Exchange } from '../../stream/exchange.js';
import { clientPeer, serverPeer } from '../istio/exchange/peers.js';
import type { Workload } from '../istio/exchange/workload.js';
import { connectionId } from './connection-id.js';
import { allMetadata } from '../../filters/metadata.js';
import { responseDetails, responseFlags, terminationDetails, transportFailure } from './outcome.js';

/** Undefined if the stream has no such attribute. */
type Read = (stream: Exchange) => unknown;
type Group = Readonly<Record<string, Read>>;

/** In the order of their bits in `response.flags`. */
const FLAGS = (
  'LH UH UT LR UR UF UC UO NR DI FI RL UAEX RLSE DC URX SI IH DPE UMSDR RFCF NFCF DT UPE NC OM DF ' +
  'DO DR UDO'
).split(' ');
const DIRECTIONS: Readonly<Record<string, bigint | undefined>> = { inbound: 1n, outbound: 2n };

function int(value: number | undefined): bigint | undefined {
  return value === undefined || value < 0 ? undefined : BigInt(value);
}

function duration(milliseconds: number): unknown {
  return evaluate('duration(text)', { text: `${Math.round(milliseconds * 1000)}us` });
}

function decoded(latin1: string | undefined): string | undefined {
  const isAscii = latin1 === undefined || !/[\x80-\xff]/.test(latin1);
  return isAscii ? latin1 : Buffer.from(latin1, 'latin1').toString();
}

function fieldsOf({ fields }: Headers, pseudo: [string, string][]): Map<string, string> {
  const all = new Map(pseudo);
  for (let at = 0; at < fields.length; at += 2) {
    const earlier = all.get(fields[at]);
    const value = decoded(fields[at + 1]) as string;
    all.set(fields[at], earlier === undefined ? value : `${earlier},${value}`);
  }
  return all;
}

function header(name: string): Read {
  return ({ request }) => decoded(request?.headers.get(name));
}

function pathOf({ request }: Exchange): string | undefined {
  return decoded(request?.target.slice(request.pathStart));
}

function schemeOf({ request, session }: Exchange): string | undefined {
  if (request === null) return undefined;
  const usual = session.socket.tls === null ? 'http' : 'https';
  return request.scheme || (request.headers.get('x-forwarded-proto') ?? usual);
}

function requestFields(stream: Exchange): Map<string, string> | undefined {
  const { request } = stream;
  if (request === null) return undefined;
  return fieldsOf(request.headers, [
    [':authority', request.authority],
    [':method', request.method],
    [':path', pathOf(stream) as string],
    [':scheme', schemeOf(stream) as string],
  ]);
}

function flagBits(stream: Exchange): bigint {
  const places = responseFlags(stream)
    .split(',')
    .map((flag) => FLAGS.indexOf(flag));
  return BigInt(places.reduce((bits, place) => (place < 0 ? bits : bits + 2 ** place), 0));
}

function endGroup(endpointOf: (stream: Exchange) => Endpoint | undefined): Group {
  return {
    address(stream) {
      const endpoint = endpointOf(stream);
      return endpoint && formatAddress(endpoint);
    },
    port: (stream) => int(endpointOf(stream)?.port),
  };
}

function tlsGroup(tlsOf: (stream: Exchange) => TlsInfo | null | undefined): Group {
  const group: Record<string, Read> = { tls_version: (stream) => tlsOf(stream)?.version };
  const ends = { local: 'ownCertificate', peer: 'peerCertificate' } as const;
  for (const [end, key] of Object.entries(ends)) {
    const add = (name: string, read: (certificate: X509Certificate) => unknown): void => {
      group[name] = (stream) => {
        const certificate = tlsOf(stream)?.[key];
        return certificate && read(certificate);
      };
    };
    add(`subject_${end}_certificate`, ({ subject }) => rfc2253Name(subject));
    add(`dns_san_${end}_certificate`, (certificate) => alternativeNames(certificate, 'DNS')[0]);
    add(`uri_san_${end}_certificate`, (certificate) => alternativeNames(certificate, 'URI')[0]);
    if (end === 'local') continue;
    add('sha256_peer_certificate_digest', ({ fingerprint256 }) =>
      fingerprint256.replaceAll(':', '').toLowerCase(),
    );
  }
  return group;
}

/** Istio leaves out what the peer has not said, so that asking for it is an error. */
function peerFields(peer: Workload | null): object | undefined {
  if (peer === null) return undefined;
  return Object.fromEntries(Object.entries(peer).filter(([, value]) => value !== ''));
}

const PEERS: Group = {
  downstream_peer: (stream) => peerFields(clientPeer(stream)),
  upstream_peer: (stream) => peerFields(serverPeer(stream)),
};

const GROUPS: Readonly<Record<string, Group>> = {
  request: {
    path: pathOf,
    url_path: (stream) => pathOf(stream)?.split('?')[0],
    query: (stream) => pathOf(stream)?.replace(/^[^?]*\??/, ''),
    host: header('host'),
    scheme: schemeOf,
    method: ({ request }) => request?.method,
    headers: requestFields,
    referer: header('referer'),
    useragent: header('user-agent'),
    id: header('x-request-id'),
    time: ({ clock, startedAt }) => new Date(clock.epoch + startedAt),
    protocol: ({ request }) => request?.version.replace(/^([23])\.0/, '$1').replace(/^/, 'HTTP/'),
    duration: ({ clock, startedAt }) => duration(clock.now - startedAt),
    size: ({ request, payloadReceived }) => int(request?.bodyLength) ?? int(payloadReceived),
    total_size: ({ bytesReceived }) => int(bytesReceived),
  },
  response: {
    code: ({ response }) => int(response?.status),
    code_details: responseDetails,
    flags: flagBits,
    grpc_status: ({ grpcStatus }) => int(grpcStatus),
    headers: ({ response }) =>
      response ? fieldsOf(response.headers, [[':status', String(response.status)]]) : undefined,
    trailers: ({ responseTrailers }) =>
      responseTrailers ? fieldsOf(responseTrailers, []) : undefined,
    size: ({ response, payloadSent }) => int(response?.bodyLength) ?? int(payloadSent),
    total_size: ({ bytesSent }) => int(bytesSent),
    backend_latency: ({ attempt, clock }) =>
      attempt && attempt.respondedAt >= 0 ? duration(clock.now - attempt.connectedAt) : undefined,
  },
  source: endGroup(({ source }) => source),
  destination: endGroup(({ destination }) => destination),
  connection: {
    ...tlsGroup(({ session }) => session.socket.tls),
    id: (stream) => evaluate('uint(id)', { id: int(connectionId(stream)) }),
    mtls: ({ session }) => session.socket.tls?.peerCertificate !== undefined,
    requested_server_name: ({ session }) =>
      session.socket.tls?.sni ?? session.passedHello?.serverName ?? '',
    termination_details: terminationDetails,
  },
  upstream: {
    ...endGroup(({ attempt }) => attempt?.socket?.remote),
    ...tlsGroup(({ attempt }) => attempt?.socket?.tls),
    local_address: ({ attempt }) =>
      attempt?.socket ? formatAddress(attempt.socket.local) : undefined,
    transport_failure_reason: (stream) => transportFailure(stream) ?? '',
    request_attempt_count: ({ attempt }) => int(attempt?.number ?? 0),
  },
  metadata: { filter_metadata: allMetadata },
  filter_state: PEERS,
  upstream_filter_state: { upstream_peer: PEERS.upstream_peer },
  xds: {
    cluster_name: ({ cluster }) => cluster?.name,
    route_name: ({ route }) => route?.name,
    listener_direction: ({ settings }) => DIRECTIONS[settings.direction] ?? 0n,
  },
};

export class Attributes {
  /** The one that is being asked about. */
  stream: Exchange | null = null;
  readonly variables: Record<string, object> = {};

  constructor(node: object | undefined) {
    for (const [name, group] of Object.entries(GROUPS)) this.variables[name] = this.bind(group);
    Object.assign(this.variables.xds, { node });
  }

  private bind(group: Group): object {
    const fields = {};
    for (const [name, read] of Object.entries(group)) {
      const get = (): unknown => read(this.stream as Exchange);
      Object.defineProperty(fields, name, { get, enumerable: true });
    }
    return fields;
  }
}
