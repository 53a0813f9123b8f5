// Envoy's listeners. One with a single plain filter chain is one listener; otherwise each chain is an internal one.
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import { carriedNetworkFiltersOf, isCarriedFilter } from './carried.js';
import { connectionLimitsOf, isConnectionLimit } from './connection-limits.js';
import { ALPN_FILTER } from './filters.js';
import { checkSniFilters, SNI_FILTER } from './forward-proxy.js';
import { clientSourceOf, inspectorsOf, proxyProtocolOf, uninspectedOf } from './inspectors.js';
import { isIstioNetworkFilter, istioFiltersOf } from './istio.js';
import { managerOf } from './manager.js';
import { networkGuardsOf, type Inspection } from './network-guards.js';
import type { Part } from './part.js';
import { listenerLimitOf, runtimeOf } from './runtime.js';
import { listenerSocketOf } from './socket-options.js';
import { addressOf, digestOf, nameOf, optional, rangeOf, type Site } from './site.js';
import { proxyOf } from './tcp-proxy.js';
import { tcpServiceOf } from './tcp-services.js';
import { connectionLogsOf } from './telemetry.js';
import { listenerTlsOf } from './tls.js';

const DIRECTIONS: Record<string, spec.Direction | undefined> = {
  UNSPECIFIED: undefined,
  INBOUND: 'inbound',
  OUTBOUND: 'outbound',
};
const COUNTERS = [
  'filters.network.mongo_proxy.MongoProxy',
  'filters.network.mysql_proxy.MySQLProxy',
];
/** Stands for a `listener_filters_timeout` of 0, which is none. */
const LONGEST_WAIT = 3_600_000;

/** Whether it is a filter that only counts a database's commands. Its faults are left unread, and so are refused. */
function passOverCounter(config: Part): boolean {
  if (!COUNTERS.includes(config.type)) return false;
  config.note(`the statistics of ${config.type}`);
  return true;
}

function serverAlpnOf(manager: Part): spec.ServerAlpn | undefined {
  const configs = manager.parts('http_filters').map((filter) => filter.part('typed_config'));
  const config = configs.findLast((one) => one?.type === ALPN_FILTER);
  return config && loadPart(() => import('../istio/alpn.js')).serverAlpnOf(config);
}

/** What serves the chain's connections, and what its binds add. */
function serviceOf(
  chain: Part,
  name: string,
  site: Site,
  inspection: Inspection | 'elsewhere' | undefined,
  bufferLimit: number | undefined,
): [spec.Listener, spec.Bind] {
  const configs = chain
    .parts('filters')
    .map((filter) => (filter.text('name'), filter.part('typed_config') ?? filter.unsupported()));
  const last = configs.pop() ?? chain.refuse('filters', 'is required');
  const isManager = last.type === 'filters.network.http_connection_manager.HttpConnectionManager';
  const service = tcpServiceOf(last);
  if (!isManager && !service && last.type !== 'filters.network.tcp_proxy.TcpProxy')
    last.unsupported();
  const readsName = configs.some(({ type }) => type === SNI_FILTER);
  const [listener, protocol] = isManager
    ? managerOf(last, name, site, bufferLimit)
    : [service ?? proxyOf(last, site, readsName)];
  const tls = listenerTlsOf(chain.part('transport_socket'), site);
  const passesTls = inspection !== undefined && !isManager && tls === undefined;
  const isOther = (config: Part): boolean =>
    isIstioNetworkFilter(config) ||
    isConnectionLimit(config) ||
    passOverCounter(config) ||
    config.type === SNI_FILTER;
  const others = configs.filter((config) => !isOther(config) && !isCarriedFilter(config));
  const guards = networkGuardsOf(chain, others, passesTls ? inspection : undefined, site);
  const telemetry = istioFiltersOf(configs, isManager ? last : undefined, site);
  const limits = connectionLimitsOf(configs);
  const carried = carriedNetworkFiltersOf(chain);
  chain.text('name');
  return [
    {
      ...listener,
      filters: optional([
        ...telemetry,
        ...limits,
        ...guards,
        ...carried,
        ...(listener.filters ?? []),
      ]),
      serverAlpn: isManager ? serverAlpnOf(last) : undefined,
      timeouts: {
        ...listener.timeouts,
        handshake: chain.number('transport_socket_connect_timeout'),
      },
    },
    { protocol, tls },
  ];
}

function chainOf(match: Part | undefined): spec.Chain {
  if (match === undefined) return {};
  const port = match.number('destination_port');
  const transport = match.text('transport_protocol');
  const ranges = (key: string): string[] | undefined => optional(match.parts(key).map(rangeOf));
  const chain = {
    destinationPorts: port === undefined ? undefined : [port],
    destinationRanges: ranges('prefix_ranges'),
    serverNames: optional(match.texts('server_names')),
    tls: transport === undefined ? undefined : transport === 'tls',
    protocols: optional(match.texts('application_protocols')),
    localSource: match.choose(
      'source_type',
      { ANY: undefined, SAME_IP_OR_LOOPBACK: true, EXTERNAL: false },
      'ANY',
    ),
    sourceRanges: ranges('source_prefix_ranges'),
    sourcePorts: match.raw<number[]>('source_ports'),
  };
  const isFound = ['tls', 'raw_buffer', undefined].includes(transport);
  return isFound ? chain : { ...chain, tls: undefined, otherTransport: true };
}

function bindsOf(listener: Part): (spec.Bind & { address: string })[] {
  const all = [listener, ...listener.parts('additional_addresses')].map((one) =>
    one.need('address'),
  );
  return all.map((one) => {
    const takesIpv4 = one.part('socket_address')?.flag('ipv4_compat');
    const address = addressOf(one);
    return { address, ipv6Only: (address.startsWith('[::]:') && !takesIpv4) || undefined };
  });
}

export function isVirtual(listener: Part): boolean {
  return (
    (listener.flag('bind_to_port') ?? listener.part('deprecated_v1')?.flag('bind_to_port')) ===
    false
  );
}

/** To each listener that binds no port, by its address. */
function handOffs(site: Site): spec.Chain[] {
  return site.virtualListeners().flatMap((other) =>
    bindsOf(other).map(({ address }) => {
      const [, host, port] = /^\[?(.*?)]?:(\d+)$/.exec(address) ?? [];
      const anywhere = host === '0.0.0.0' || host === '::';
      return {
        listener: nameOf(other.text('name') ?? ''),
        destinationPorts: [Number(port)],
        destinationRanges: anywhere ? undefined : [host],
      };
    }),
  );
}

export function translateListener(listener: Part, site: Site): void {
  const name = nameOf(listener.text('name') ?? listener.refuse('name', 'is required'));
  const inspectors = inspectorsOf(listener);
  checkSniFilters(listener);
  const clientSource = clientSourceOf(listener);
  const direction = listener.choose('traffic_direction', DIRECTIONS, 'UNSPECIFIED');
  // A connection is handed on only once, and one that binds no port gets no others.
  const handsOff = listener.flag('use_original_dst') === true && !isVirtual(listener);
  const backlog = listener.number('tcp_backlog_size');
  const bufferLimit = listener.number('per_connection_buffer_limit_bytes');
  const maxConnections = listenerLimitOf(runtimeOf(site.bootstrap), listener.text('name') ?? '');
  const socket = listenerSocketOf(listener);
  const originalDestination = handsOff || inspectors.has('original_dst') || undefined;
  const addresses = bindsOf(listener);
  const door = proxyProtocolOf(listener, inspectors);
  const internal: spec.Bind[] = [{ address: 'internal' }];
  const outer: spec.Bind[] = isVirtual(listener)
    ? internal
    : addresses.map((bind) => ({
        ...bind,
        backlog,
        originalDestination,
        socket,
      }));
  const patience = listener.number('listener_filters_timeout') ?? 15_000;
  const timeouts = {
    handshake: patience,
    inspect: listener.flag('continue_on_listener_filters_timeout') ? patience : undefined,
  };
  const ownInspection: Inspection | undefined = inspectors.has('tls_inspector')
    ? {
        timeout: patience || LONGEST_WAIT,
        silence: timeouts.inspect === undefined ? 'refused' : 'allowed',
      }
    : undefined;
  // In Envoy, a listener that hands a connection on also hands on what its own inspector has found.
  const inspection = ownInspection ?? (isVirtual(listener) ? 'elsewhere' : undefined);
  const emit = (
    own: string,
    fields: spec.Listener,
    binds: spec.Bind[],
    more: spec.Bind = {},
  ): string => {
    site.emit('listener', {
      ...fields,
      clientSource: fields.routes && clientSource,
      name: own,
      maxConnections: own === name ? maxConnections : undefined,
      direction,
      binds: binds.map((bind) => ({ ...bind, ...more })),
    });
    return own;
  };
  const [logs, chainLogs] = connectionLogsOf(listener, site);
  const logged = (fields: spec.Listener, own: spec.Filter[]): spec.Listener => ({
    ...fields,
    filters: optional([...own, ...(fields.filters ?? [])]),
  });
  const [own, binds] = handsOff ? [`${name}.own`, internal] : [name, outer];
  const [parts, fallback] = [
    listener.parts('filter_chains'),
    listener.part('default_filter_chain'),
  ];
  const matches = parts.map((chain) => chainOf(chain.part('filter_chain_match')));
  fallback?.ignore('filter_chain_match');
  if (parts.length === 1 && fallback === undefined && JSON.stringify(matches[0]) === '{}') {
    const [fields, more] = serviceOf(parts[0], own, site, inspection, bufferLimit);
    emit(own, logged(fields, chainLogs), binds, { ...more, ...door });
  } else {
    // A chain is known by what it matches, so that its connections stay when others come and go.
    const serve = (chain: Part, label: string): string => {
      const [fields, more] = serviceOf(chain, `${name}.${label}`, site, inspection, bufferLimit);
      return emit(`${name}.${label}`, logged(fields, chainLogs), internal, more);
    };
    const chains = parts.map((chain, index) => {
      const match = matches[index];
      if (match.otherTransport) {
        // It takes no connection, and still keeps less exact chains from taking one.
        chain.skip();
        return match;
      }
      if (matches.findIndex((other) => JSON.stringify(other) === JSON.stringify(match)) < index)
        chain.refuse('filter_chain_match', 'another chain has the same');
      return { ...match, listener: serve(chain, digestOf(match).slice(0, 8)) };
    });
    emit(
      own,
      {
        mode: 'tcp',
        timeouts,
        filters: optional(logs),
        chains: optional(chains),
        defaultChain: fallback && serve(fallback, 'default'),
        uninspected: chains.length > 0 ? uninspectedOf(inspectors) : undefined,
      },
      binds,
      door,
    );
  }
  if (handsOff)
    emit(name, { mode: 'tcp', chains: optional(handOffs(site)), defaultChain: own }, outer);
}
