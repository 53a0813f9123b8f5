// What Envoy demands of a cluster, its endpoints and its health checks beyond the rules in its protos.
import { isIP } from 'node:net';
import type { FieldPath } from '../../model/resource.js';
import type { Checker } from './check.js';
import { checkHeaderChanges, type HeaderChanges } from './routes.js';

const PROTOCOL_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const USUAL_RING = { least: 1024, most: 8 * 2 ** 20 };
export const METHODS_WITH_BODY = ['POST', 'PUT', 'PATCH', 'OPTIONS'];

interface Endpoint {
  readonly endpoint?: { readonly address?: { readonly socket_address?: SocketAddress } };
}

interface SocketAddress {
  readonly address: string;
  readonly resolver_name?: string;
}

interface Assignment {
  readonly endpoints?: readonly { readonly lb_endpoints?: readonly Endpoint[] }[];
}

interface Versions {
  readonly http_protocol_options?: object;
  readonly http2_protocol_options?: object;
}

interface ProtocolOptions {
  readonly explicit_http_config?: Versions;
  readonly use_downstream_protocol_config?: Versions;
  readonly auto_config?: Versions;
}

interface Cluster extends Versions {
  readonly type?: string;
  readonly cluster_type?: object;
  readonly lb_policy?: string;
  readonly load_balancing_policy?: object;
  readonly load_assignment?: Assignment;
  readonly eds_cluster_config?: object;
  readonly protocol_selection?: string;
  readonly transport_socket?: { readonly typed_config?: { readonly '@type': string } };
  readonly typed_extension_protocol_options?: Readonly<Record<string, ProtocolOptions>>;
  readonly health_checks?: readonly { readonly grpc_health_check?: object }[];
  readonly maglev_lb_config?: { readonly table_size?: number };
  readonly ring_hash_lb_config?: { minimum_ring_size?: number; maximum_ring_size?: number };
}

interface HttpProbe extends HeaderChanges {
  readonly method?: string;
  readonly send?: object;
  readonly expected_statuses?: readonly { start?: number; end?: number }[];
  readonly retriable_statuses?: HttpProbe['expected_statuses'];
}

function isPrime(number: number): boolean {
  for (let divisor = 2; divisor * divisor <= number; divisor++)
    if (number % divisor === 0) return false;
  return number > 1;
}

function checkBalancing(cluster: Cluster, checker: Checker): void {
  const { type, lb_policy: policy, maglev_lb_config: maglev, ring_hash_lb_config: ring } = cluster;
  if (cluster.load_balancing_policy) return;
  if (type === 'ORIGINAL_DST' && policy !== 'CLUSTER_PROVIDED')
    checker.report(['lb_policy'], 'must be CLUSTER_PROVIDED in a cluster of type ORIGINAL_DST');
  if (policy === 'CLUSTER_PROVIDED' && type !== 'ORIGINAL_DST' && !cluster.cluster_type)
    checker.report(['lb_policy'], 'a cluster of this type provides none');
  if (policy === 'MAGLEV' && maglev?.table_size !== undefined && !isPrime(maglev.table_size))
    checker.report(['maglev_lb_config', 'table_size'], 'must be a prime number');
  const least = ring?.minimum_ring_size ?? USUAL_RING.least;
  if (policy === 'RING_HASH' && least > (ring?.maximum_ring_size ?? USUAL_RING.most))
    checker.report(['ring_hash_lb_config'], `its minimum size, ${least}, is above its maximum`);
}

function checkAddresses({ endpoints = [] }: Assignment, at: FieldPath, checker: Checker): void {
  for (const [group, { lb_endpoints = [] }] of endpoints.entries())
    for (const [index, { endpoint }] of lb_endpoints.entries()) {
      const socket = endpoint?.address?.socket_address;
      if (socket === undefined || socket.resolver_name || isIP(socket.address)) continue;
      const field = [...at, 'endpoints', group, 'lb_endpoints', index, 'endpoint', 'address'];
      checker.report(field, `"${socket.address}" is no IP address; a name needs a DNS cluster`);
    }
}

function checkDiscovery(cluster: Cluster, checker: Checker): void {
  const { type = 'STATIC', load_assignment: assignment } = cluster;
  if (cluster.cluster_type) return;
  if (type !== 'EDS' && cluster.eds_cluster_config)
    checker.report(['eds_cluster_config'], 'needs the type EDS');
  if (type === 'ORIGINAL_DST' && assignment)
    checker.report(['load_assignment'], 'cannot be given with the type ORIGINAL_DST');
  if (type === 'STATIC' && assignment) checkAddresses(assignment, ['load_assignment'], checker);
  const groups = assignment?.endpoints ?? [];
  if (type === 'LOGICAL_DNS' && (groups.length !== 1 || groups[0].lb_endpoints?.length !== 1))
    checker.report(['load_assignment'], 'must have one endpoint with the type LOGICAL_DNS');
}

function checkProtocols(cluster: Cluster, checker: Checker): void {
  const options = cluster.typed_extension_protocol_options?.[PROTOCOL_OPTIONS];
  if (
    cluster.http_protocol_options &&
    cluster.http2_protocol_options &&
    !cluster.protocol_selection
  )
    checker.report(['http2_protocol_options'], 'cannot be given with http_protocol_options');
  const socket = cluster.transport_socket?.typed_config?.['@type'] ?? '.raw_buffer.';
  if (options?.auto_config && socket.includes('.raw_buffer.'))
    checker.report(['transport_socket'], 'must be TLS, since auto_config chooses by ALPN');
  const versions = options?.explicit_http_config ?? options?.use_downstream_protocol_config;
  const hasHttp2 = options?.auto_config ?? (versions ?? cluster).http2_protocol_options;
  if (!hasHttp2 && cluster.health_checks?.[0].grpc_health_check)
    checker.report(['health_checks', 0, 'grpc_health_check'], 'needs a cluster that speaks HTTP/2');
}

export function checkCluster(cluster: Cluster, checker: Checker): void {
  checkBalancing(cluster, checker);
  checkDiscovery(cluster, checker);
  checkProtocols(cluster, checker);
}

export function checkAssignment(assignment: Assignment, checker: Checker): void {
  // Only a resource has its type in it. A cluster's own endpoints may have names.
  if ('@type' in assignment) checkAddresses(assignment, [], checker);
}

export function checkPayload({ text = '' }: { text?: string }, checker: Checker): void {
  if (text.length % 2 === 1 || /[^\da-f]/i.test(text))
    checker.report(['text'], 'must be pairs of hexadecimal digits');
}

export function checkHttpProbe(probe: HttpProbe, checker: Checker): void {
  checkHeaderChanges(probe, [], checker);
  if (probe.send && !METHODS_WITH_BODY.includes(probe.method ?? 'GET'))
    checker.report(['send'], `needs one of the methods ${METHODS_WITH_BODY.join(', ')}`);
  for (const key of ['expected_statuses', 'retriable_statuses'] as const)
    probe[key]?.forEach(({ start = 0, end = 0 }, index) => {
      if (start < 100 || end > 600 || start >= end)
        checker.report([key, index], 'must start at 100 or above, and end after that, by 600');
    });
}

export function checkBinding(
  { source_address: source }: { readonly source_address?: SocketAddress },
  checker: Checker,
): void {
  if (source !== undefined && isIP(source.address) === 0)
    checker.report(['source_address', 'address'], 'must be an IP address');
}
