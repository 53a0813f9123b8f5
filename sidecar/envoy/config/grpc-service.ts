// The cluster that a filter, a log or a tracer calls. For `google_grpc`, which names none, one is made.
import type { NamedText, ServerTls } from '../../model/generated/types.js';
import { googleChannelOf, type GoogleChannel } from './google-grpc.js';
import type { Part } from './part.js';
import { material } from './secret-parts.js';
import { digestOf, nameOf, type Site } from './site.js';
import { emitSecret } from './tls.js';

export interface GrpcTarget {
  /** As the bootstrap or the control plane knows it; undefined for one that is made here. */
  readonly named?: string;
  readonly cluster: string;
  readonly authority?: string;
  /** The metadata of each call, with that of its credentials. */
  readonly headers: readonly NamedText[];
  readonly credentials: readonly NamedText[];
}

function tlsOf({ tls }: GoogleChannel, site: Site): ServerTls | undefined {
  if (tls === undefined) return undefined;
  const pair = {
    ...material(tls.cert, 'certificateChain', 'certificateFile'),
    ...material(tls.key, 'privateKey', 'privateKeyFile'),
  };
  return {
    ca: tls.ca && emitSecret(site, material(tls.ca, 'trustedCa', 'caFile')),
    certificate: (tls.cert ?? tls.key) && emitSecret(site, pair),
    sni: tls.serverName.replaceAll('%', '%%'),
  };
}

/** It is named for its content, so all that call one service share its connections. */
function emitCluster(channel: GoogleChannel, site: Site): string {
  const { addresses } = channel;
  const tls = tlsOf(channel, site);
  const name = `google_grpc-${digestOf([addresses, tls])}`;
  site.emit('cluster', { name, transport: { protocol: 'http2', tls } });
  for (const [index, address] of addresses.entries()) {
    const isNamed = !/^(\[|[\d.]+:|unix:)/.test(address);
    const dns = isNamed ? ({ follow: 'all', family: 'both' } as const) : undefined;
    site.emit('server', { name: `${name}/${index}`, address, dns });
  }
  return name;
}

/** Of a GrpcService. */
export function grpcTargetOf(service: Part, site: Site): GrpcTarget {
  const metadata = service.parts('initial_metadata').map((one) => ({
    name: one.text('key'),
    value: one.text('value') ?? one.text('raw_value'),
  }));
  const google = service.part('google_grpc');
  if (google === undefined) {
    const envoy = service.part('envoy_grpc') ?? service.unsupported();
    const named = envoy.text('cluster_name') ?? envoy.refuse('cluster_name', 'is required');
    return {
      named,
      cluster: nameOf(named),
      authority: envoy.text('authority'),
      headers: metadata,
      credentials: [],
    };
  }
  const channel = googleChannelOf(google);
  const credentials = channel.headers.map(([name, value]) => ({ name, value }));
  return {
    cluster: emitCluster(channel, site),
    authority: channel.authority,
    headers: [...metadata, ...credentials],
    credentials,
  };
}
