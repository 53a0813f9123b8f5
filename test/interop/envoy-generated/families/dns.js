// DNS clusters with nameservers of their own: what is asked and how, and whether a new address is followed.
import { setTimeout as pause } from 'node:timers/promises';
import { address, startNameserver } from '#support/dns.js';
import { at, typed } from '#support/envoy.js';
import { answerOf, clusterOf, listenerFor } from '../spread.js';

export const weight = 0.2;
export const polls = true;

const NAME = 'app.test';
/** Nothing listens there. */
const ELSEWHERE = '127.63.0.1';
const CARES = {
  query_timeout_seconds: [1, 9],
  query_tries: [1, 40],
  edns0_max_payload_size: [512, 4096],
  use_resolvers_as_fallback: [false],
};

function resolverOf(random, resolvers, isLegacy) {
  const options = { use_tcp_for_dns_lookups: [true], no_default_search_domain: [true] };
  const dns_resolver_options = random.fields(options);
  const { use_tcp_for_dns_lookups } = dns_resolver_options;
  const cares = { resolvers, dns_resolver_options, ...random.fields(CARES) };
  const typed_config = typed('network.dns_resolver.cares.v3.CaresDnsResolverConfig', cares);
  const present = {
    typed_dns_resolver_config: { name: 'envoy.network.dns_resolver.cares', typed_config },
  };
  if (!isLegacy) return present;
  return random.pick([
    present,
    { dns_resolution_config: { resolvers, dns_resolver_options } },
    { dns_resolvers: resolvers, use_tcp_for_dns_lookups },
  ]);
}

export async function make(random, world) {
  const nameserver = await startNameserver(world.t, [{ ...address(NAME, world.host), ttl: 600 }]);
  const [isLegacy, isLogical, isQuick] = [random.chance(0.6), random.chance(), random.chance(0.7)];
  const options = {
    dns_lookup_family: ['V4_ONLY', 'V4_PREFERRED', 'AUTO', 'ALL'],
    respect_dns_ttl: [true],
    dns_jitter: ['0.01s'],
    dns_failure_refresh_rate: [{ base_interval: '0.1s', max_interval: '1s' }],
  };
  const resolver = resolverOf(random, [at(nameserver.port)], isLegacy);
  const isGlobal = random.chance(0.15) && resolver.dns_resolvers === undefined;
  const dns = {
    ...(!isGlobal && resolver),
    ...random.fields(options, 0.4),
    dns_refresh_rate: isQuick ? '0.05s' : '600s',
  };
  const config = { ...dns, all_addresses_in_single_endpoint: isLogical };
  const typed_config = typed('clusters.dns.v3.DnsCluster', config);
  const fields = isLegacy
    ? { ...dns, type: isLogical ? 'LOGICAL_DNS' : 'STRICT_DNS' }
    : { cluster_type: { name: 'envoy.cluster.dns', typed_config } };
  world.origin('app', (_, response) => response.setHeader('connection', 'close').end('app'));
  const socket_address = { address: NAME, port_value: world.port('app') };
  const lb_endpoints = [{ endpoint: { address: { socket_address } } }];
  const next = random.pick([[address(NAME, ELSEWHERE)], []]);
  return {
    bootstrap: isGlobal
      ? { ...resolver, ...random.fields({ use_tcp_for_dns_lookups: true }, 0.5) }
      : undefined,
    listener: listenerFor(world),
    clusters: [clusterOf(world, [{ lb_endpoints }], fields)],
    async drive({ send }) {
      const first = answerOf(await send({}));
      const transports = [...new Set(nameserver.asked.map((line) => line.split(' ')[0]))];
      nameserver.records = next;
      const asked = nameserver.asked.length;
      const follows = isQuick && !dns.respect_dns_ttl;
      // Each lookup has two questions at most, and the next begins only once it has been acted on.
      for (let left = follows ? 250 : 10; left > 0 && nameserver.asked.length < asked + 5; left--)
        await pause(20);
      const { status, body } = await send({});
      const asksAgain = nameserver.asked.length > asked;
      return { first, transports, asksAgain, status, hasNoServer: body === 'no healthy upstream' };
    },
  };
}
