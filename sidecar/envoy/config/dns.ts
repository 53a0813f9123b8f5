// How the host names of an Envoy cluster's endpoints are followed, and by which nameservers.
import { isIP } from 'node:net';
import type * as spec from '../../model/generated/types.js';
import { Part } from './part.js';
import { addressOf, optional, type Site } from './site.js';

const FAMILIES: Record<string, spec.DnsFamily> = {
  AUTO: 'prefer_ipv6',
  V4_ONLY: 'ipv4',
  V6_ONLY: 'ipv6',
  V4_PREFERRED: 'prefer_ipv4',
  ALL: 'both',
};
const IP_VERSIONS: Partial<Record<spec.DnsFamily, number>> = { ipv4: 4, ipv6: 6 };
const DNS_CLUSTER = 'clusters.dns.DnsCluster';
const SYSTEM_RESOLVERS = /^network\.dns_resolver\.(cares|getaddrinfo)\./;
const LONGEST = 2 ** 31 - 1;
const MAX_ATTEMPTS = 32;
/** Those of a cluster that its `cluster_type` has its own of. */
const DNS_FIELDS = [
  'dns_refresh_rate',
  'dns_failure_refresh_rate',
  'respect_dns_ttl',
  'dns_jitter',
  'dns_lookup_family',
  'typed_dns_resolver_config',
  'dns_resolution_config',
  'dns_resolvers',
  'use_tcp_for_dns_lookups',
];

type Lookup = Pick<spec.Server, 'dns' | 'ipVersion'>;

function dnsConfigOf(cluster: Part): Part | undefined {
  const config = cluster.part('cluster_type')?.part('typed_config');
  return config?.type === DNS_CLUSTER ? config : undefined;
}

/** Its `type`, or the one that its `cluster_type` stands for. */
export function discoveryOf(cluster: Part): string {
  const config = dnsConfigOf(cluster);
  if (config === undefined) return cluster.text('type') ?? 'STATIC';
  cluster.part('cluster_type')?.text('name');
  return config.flag('all_addresses_in_single_endpoint') ? 'LOGICAL_DNS' : 'STRICT_DNS';
}

function nameserversOf(addresses: readonly Part[]): spec.Nameserver[] | undefined {
  for (const address of addresses) {
    const socket = address.part('socket_address');
    socket?.text('protocol');
    if (socket !== undefined && isIP(socket.text('address') ?? '') === 0)
      socket.refuse('address', 'must be an IP address');
  }
  const texts = new Set(addresses.map((address) => addressOf(address).replace(/:0$/, ':53')));
  return optional([...texts].map((address) => ({ address })));
}

/** `config` is for c-ares, in its present form or its older one. */
function caresOf(config: Part): spec.Resolver {
  const options = config.part('dns_resolver_options');
  const nameservers = nameserversOf(config.parts('resolvers'));
  const [seconds, tries] = [config.number('query_timeout_seconds'), config.number('query_tries')];
  config.ignore(
    'udp_max_queries',
    'rotate_nameservers',
    'max_udp_channel_duration',
    'reinit_channel_on_timeout',
  );
  return {
    // The system always has one, if only this machine.
    nameservers: config.flag('use_resolvers_as_fallback') ? undefined : nameservers,
    tcp: options?.flag('use_tcp_for_dns_lookups'),
    noSearch: options?.flag('no_default_search_domain'),
    attemptTimeout: seconds && Math.min(seconds * 1000, LONGEST),
    attempts: tries && Math.min(tries, MAX_ATTEMPTS),
    maxPayload: config.number('edns0_max_payload_size'),
  };
}

/** `owner` is a cluster or the bootstrap. The newest form that it has counts. Undefined if it has none. */
export function resolverOf(owner: Part): spec.Resolver | undefined {
  const extension = owner.part('typed_dns_resolver_config');
  const config = extension?.need('typed_config');
  const older = owner.part('dns_resolution_config');
  const oldest = {
    nameservers: nameserversOf(owner.parts('dns_resolvers')),
    tcp: owner.flag('use_tcp_for_dns_lookups'),
  };
  extension?.text('name');
  if (config !== undefined && !SYSTEM_RESOLVERS.test(config.type)) config.unsupported();
  const forms = [config, older].flatMap((form) => (form === undefined ? [] : [caresOf(form)]));
  return forms.at(0) ?? (isEmpty(oldest) ? undefined : oldest);
}

function isEmpty(fields: object): boolean {
  return Object.values(fields).every((value) => value === undefined);
}

/** Undefined for the system's. */
function emitResolver(config: Part, name: string, site: Site): string | undefined {
  const resolver = resolverOf(config) ?? resolverOf(new Part(site.bootstrap, [], () => undefined));
  if (resolver === undefined || isEmpty(resolver)) return undefined;
  site.emit('resolver', { name, system: true, ...resolver });
  return name;
}

function timeOf(owner: Part | undefined, key: string): number | undefined {
  const time = owner?.number(key);
  return time && Math.min(time, LONGEST);
}

function scheduleOf(config: Part): spec.ServerDns {
  const failing = config.part('dns_failure_refresh_rate');
  const retry = timeOf(failing, 'base_interval');
  const longestRetry = timeOf(failing, 'max_interval');
  if (retry && longestRetry && longestRetry < retry)
    failing?.refuse('max_interval', 'cannot be less than base_interval');
  return {
    interval: timeOf(config, 'dns_refresh_rate'),
    followTtl: config.flag('respect_dns_ttl'),
    jitter: timeOf(config, 'dns_jitter') || undefined,
    retryInterval: retry || undefined,
    maxRetryInterval: longestRetry || undefined,
  };
}

/** `name` is the cluster's, and that of its resolver if it needs one. */
export function lookupOf(cluster: Part, name: string, site: Site): Lookup {
  const type = discoveryOf(cluster);
  const config = type.endsWith('_DNS') ? (dnsConfigOf(cluster) ?? cluster) : undefined;
  if (config !== cluster) cluster.ignore(...DNS_FIELDS);
  if (config === undefined) return {};
  const family = config.choose('dns_lookup_family', FAMILIES, 'AUTO');
  const given = { resolver: emitResolver(config, name, site), ...scheduleOf(config) };
  if (type === 'STRICT_DNS') return { dns: { follow: 'all', family, holdNx: 0, ...given } };
  // The C library knows more kinds of name, and each of its addresses is tried in turn.
  if (isEmpty(given)) return { ipVersion: IP_VERSIONS[family] };
  return { dns: { follow: 'one', family, holdNx: LONGEST, ...given } };
}
