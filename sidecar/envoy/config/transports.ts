// How the endpoints of an Envoy cluster are reached: its transport sockets, its version of HTTP and its socket options.
import { isDeepStrictEqual } from 'node:util';
import type * as spec from '../../model/generated/types.js';
import { forwardingOf } from './forward-proxy.js';
import type { Part } from './part.js';
import type { Site } from './site.js';
import { keepaliveOf } from './socket-options.js';
import { serverTlsOf } from './tls.js';

/** A cluster's own fields, which Envoy does not read beside HttpProtocolOptions. */
const OLDER_OPTIONS = [
  'http_protocol_options',
  'http2_protocol_options',
  'common_http_protocol_options',
  'upstream_http_protocol_options',
  'protocol_selection',
];
const PROTOCOL_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const PROXY_SOCKET = 'transport_sockets.proxy_protocol.ProxyProtocolUpstreamTransport';
const MATCH_METADATA = 'envoy.transport_socket_match';

type Struct = Record<string, unknown>;

/** Where a cluster has its options for HTTP. In the older form it has them all itself. */
export interface HttpOptions {
  readonly all: Part;
  /** What holds the options of each version. */
  readonly versions: Part;
  readonly choice: 'explicit' | 'alpn' | 'client';
}

export function httpOptionsOf(cluster: Part): HttpOptions {
  const entries = cluster.entries('typed_extension_protocol_options');
  for (const [name, part] of entries) if (name !== PROTOCOL_OPTIONS) part.unsupported();
  const all = entries.get(PROTOCOL_OPTIONS) ?? cluster;
  if (all !== cluster) cluster.ignore(...OLDER_OPTIONS);
  const way = all.which('explicit_http_config', 'auto_config', 'use_downstream_protocol_config');
  const versions = way === undefined ? cluster : all.need(way);
  versions.part('http2_protocol_options')?.ignore('allow_connect');
  const follows =
    way === 'use_downstream_protocol_config' ||
    (all === cluster && cluster.text('protocol_selection') === 'USE_DOWNSTREAM_PROTOCOL');
  if (follows) return { all, versions, choice: 'client' };
  return { all, versions, choice: way === 'auto_config' ? 'alpn' : 'explicit' };
}

function protocolOf({ versions, choice }: HttpOptions): spec.Transport {
  if (choice === 'alpn') return {};
  if (choice === 'client') return { protocol: 'http1', followProtocol: true };
  return { protocol: versions.has('http2_protocol_options') ? 'http2' : 'http1' };
}

function metadataOf(owner: Part, namespace: string): Struct | undefined {
  const metadata = owner.raw<{ filter_metadata?: Record<string, Struct> }>('metadata');
  return metadata?.filter_metadata?.[namespace];
}

function sourceOf(address: Part): string {
  const host = address.text('address') ?? address.refuse('address', 'is required');
  const port = address.number('port_value') ?? 0;
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** With one of each IP version, a connection takes that of its endpoint's. */
function sourcesOf(cluster: Part): spec.Transport {
  const config = cluster.part('upstream_bind_config');
  if (!config?.has('source_address')) return {};
  const source = sourceOf(config.need('source_address'));
  const [extra, third] = config.parts('extra_source_addresses');
  third?.refuse(null, 'only one extra address is supported');
  if (extra === undefined) return { source };
  const other = sourceOf(extra.need('address'));
  if (source.startsWith('[') === other.startsWith('['))
    extra.refuse('address', 'must be of the other IP version');
  return other.startsWith('[')
    ? { source, ipv6Source: other }
    : { source: other, ipv6Source: source };
}

/** Has each request's host be the name that is asked for, and checked. */
function followHost(tls: spec.ServerTls, automatic: Part | undefined): spec.ServerTls {
  const asks = automatic?.flag('auto_sni');
  const sni = asks ? '%[req.fhdr(host)]' : tls.sni;
  if (!automatic?.flag('auto_san_validation')) return { ...tls, sni };
  if (!asks || tls.ca === undefined)
    automatic.refuse('auto_san_validation', 'is supported only with auto_sni and a trusted_ca');
  return { ...tls, sni, verify: 'all', ignoreCommonName: true };
}

export class Transports {
  /** The cluster's. That of the first match serves as it, since the servers that share it then share one TLS context. */
  readonly usual: spec.Transport;
  private readonly matches: { criteria: [string, unknown][]; transport: spec.Transport }[];
  private readonly fallback: spec.Transport;
  private readonly common: spec.Transport;

  constructor(
    private readonly cluster: Part,
    private readonly http: HttpOptions,
    private readonly site: Site,
  ) {
    this.common = {
      ...protocolOf(http),
      ...sourcesOf(cluster),
      namedHost: forwardingOf(cluster),
      socket: keepaliveOf(cluster.part('upstream_connection_options')?.part('tcp_keepalive')),
    };
    this.fallback = this.through(cluster.part('transport_socket'));
    this.matches = cluster.parts('transport_socket_matches').map((match) => {
      match.text('name');
      const criteria = Object.entries(match.raw<Struct>('match') ?? {});
      return { criteria, transport: this.through(match.part('transport_socket')) };
    });
    this.usual = this.matches[0]?.transport ?? this.fallback;
    const all = [this.fallback, ...this.matches.map(({ transport }) => transport)];
    if (all.every(({ tls }) => tls === undefined))
      http.all.ignore('upstream_http_protocol_options');
  }

  /** The transport of an endpoint, unless it is the usual one. Without arguments: of one that has no metadata. */
  ownOf(endpoint?: Part, locality?: Part): spec.Transport | undefined {
    if (this.matches.length === 0) return undefined;
    const transport = this.matchingOwner(endpoint) ?? this.matchingOwner(locality) ?? this.fallback;
    return transport === this.usual ? undefined : transport;
  }

  /** That of an endpoint which had this metadata. */
  withLabels(labels: Struct): spec.Transport {
    return this.matching(labels) ?? this.fallback;
  }

  private matchingOwner(owner: Part | undefined): spec.Transport | undefined {
    return this.matching(owner && metadataOf(owner, MATCH_METADATA));
  }

  private matching(labels: Struct | undefined): spec.Transport | undefined {
    const holds = ([key, value]: [string, unknown]): boolean =>
      isDeepStrictEqual(labels?.[key], value);
    return this.matches.find(({ criteria }) => criteria.every(holds))?.transport;
  }

  private through(socket: Part | undefined): spec.Transport {
    const wrapper = socket?.part('typed_config');
    if (wrapper?.type !== PROXY_SOCKET) return { ...this.common, tls: this.tlsOf(socket) };
    socket?.text('name');
    const version = wrapper.part('config')?.choose('version', { V1: 1, V2: 2 }, 'V1') ?? 1;
    const tls = this.tlsOf(wrapper.need('transport_socket'));
    return { ...this.common, tls, proxyHeader: { version } };
  }

  private tlsOf(socket: Part | undefined): spec.ServerTls | undefined {
    const tls = serverTlsOf(socket, this.site);
    if (tls === undefined) return undefined;
    const keepsAlpn = metadataOf(this.cluster, 'istio')?.alpn_override === 'false';
    return {
      ...followHost(tls, this.http.all.part('upstream_http_protocol_options')),
      keepAlpn: keepsAlpn || undefined,
    };
  }
}
