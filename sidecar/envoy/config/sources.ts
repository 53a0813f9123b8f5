// Where Envoy's resources come from: the aggregated stream or, for a secret, a server of the bootstrap.
import type { XdsProtocol } from '../../model/ads.js';
import type { ControlTls } from '../../model/rpc.js';
import { allowedNamesOf } from './allowed-names.js';
import { Part } from './part.js';
import type { Message } from './schema.js';
import { addressOf } from './site.js';
import { contextOf, optionsOf } from './tls.js';

export interface XdsServer {
  readonly address: string;
  readonly protocol: XdsProtocol;
  readonly tls?: ControlTls;
}

export interface Source {
  /** Without it, the resource comes on the aggregated stream. */
  readonly server?: XdsServer;
  /** It is waited for without end. */
  readonly patient: boolean;
}

/** Gives the cluster of that name in the bootstrap. */
export type StaticClusters = (name: string) => Message | undefined;

/** What is not read here is refused when the cluster is translated, as every static one is. */
function controlTlsOf(cluster: Part, target: Part): ControlTls | undefined {
  const context = contextOf(cluster.part('transport_socket'), 'UpstreamTlsContext');
  if (context === undefined) return undefined;
  const common = context.part('common_tls_context');
  const refuse = (): never => target.refuse('cluster_name', 'its certificates must be files');
  const fileOf = (source: Part | undefined): string | undefined =>
    source && (source.text('filename') ?? refuse());
  const pushed = common?.which(
    'tls_certificate_sds_secret_configs',
    'validation_context_sds_secret_config',
    'combined_validation_context',
  );
  if (pushed !== undefined) refuse();
  const [own] = common?.parts('tls_certificates') ?? [];
  const validation = common?.part('validation_context');
  return {
    ca: fileOf(validation?.part('trusted_ca')),
    crl: fileOf(validation?.part('crl')),
    cert: fileOf(own?.part('certificate_chain')),
    key: fileOf(own?.part('private_key')),
    serverName: context.text('sni'),
    allowedNames: validation && allowedNamesOf([validation]),
    options: optionsOf(common),
  };
}

/** Of an ApiConfigSource. */
export function serverOf(api: Part, clusters: StaticClusters): XdsServer {
  const protocols = { GRPC: 'sotw', DELTA_GRPC: 'delta' } as const;
  const protocol = api.choose<XdsProtocol>('api_type', protocols, 'REST');
  const [service] = api.parts('grpc_services');
  const target = (service ?? api.refuse('grpc_services', 'is required')).need('envoy_grpc');
  const found =
    clusters(target.text('cluster_name') ?? '') ??
    target.refuse('cluster_name', 'is not a static cluster');
  const cluster = new Part(found, target.path, () => {});
  const endpoint =
    cluster.need('load_assignment').parts('endpoints')[0]?.parts('lb_endpoints')[0] ??
    target.refuse('cluster_name', 'has no endpoint');
  api.ignore('set_node_on_first_message_only', 'rate_limit_settings');
  return {
    address: addressOf(endpoint.need('endpoint').need('address')),
    protocol,
    tls: controlTlsOf(cluster, target),
  };
}

/** Of a ConfigSource. Only with `clusters` can it name a server of its own. */
export function sourceOf(source: Part, clusters?: StaticClusters): Source {
  const patient = source.number('initial_fetch_timeout') === 0;
  if ((source.part('ads') ?? source.part('self')) !== undefined) return { patient };
  if (clusters === undefined) return source.refuse(null, 'only ads is supported');
  const api =
    source.part('api_config_source') ??
    source.refuse(null, 'only ads and api_config_source are supported');
  return { server: serverOf(api, clusters), patient };
}
