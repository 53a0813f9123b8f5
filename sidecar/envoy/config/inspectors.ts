// Envoy's listener filters, and the ports at which they are turned off.
import type { Bind, ClientSource, Uninspected } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const KINDS = [
  'tls_inspector',
  'http_inspector',
  'original_dst',
  'original_src',
  'proxy_protocol',
] as const;
const PORTS = 65_536;

type Kind = (typeof KINDS)[number];
type PortTest = (port: number) => boolean;

/** For each filter that a listener has, the ranges of destination ports at which it does not run. */
export type Inspectors = ReadonlyMap<Kind, readonly string[]>;

/** Of a ListenerFilterChainMatchPredicate. The ports at which its answer may change are added to `edges`. */
function testOf(predicate: Part, edges: Set<number>): PortTest {
  const range = predicate.part('destination_port_range');
  if (range !== undefined) {
    const [start, end] = [range.number('start') ?? 0, range.number('end') ?? 0];
    edges.add(start).add(end);
    return (port) => start <= port && port < end;
  }
  if (predicate.flag('any_match')) return () => true;
  if (predicate.has('not_match')) {
    const test = testOf(predicate.need('not_match'), edges);
    return (port) => !test(port);
  }
  const way = predicate.which('or_match', 'and_match') ?? predicate.unsupported();
  const rules = predicate.need(way).parts('rules');
  const tests = rules.map((rule) => testOf(rule, edges));
  if (way === 'or_match') return (port) => tests.some((test) => test(port));
  return (port) => tests.every((test) => test(port));
}

function portsOf(predicate: Part | undefined): string[] {
  if (predicate === undefined) return [];
  const edges = new Set([0]);
  const test = testOf(predicate, edges);
  const starts = [...edges].filter((port) => port >= 0 && port < PORTS).sort((a, b) => a - b);
  return starts.flatMap((start, index) =>
    test(start) ? [`${start}-${(starts[index + 1] ?? PORTS) - 1}`] : [],
  );
}

export function inspectorsOf(listener: Part): Inspectors {
  const entries = listener.parts('listener_filters').map((filter) => {
    const config = filter.part('typed_config');
    const type = config?.type ?? `${filter.text('name')}.`;
    filter.text('name');
    const kind =
      KINDS.find((one) => type.includes(`listener.${one}.`)) ?? (config ?? filter).unsupported();
    // It sizes the first read, and a longer hello is read whole all the same.
    if (kind === 'tls_inspector') config?.number('initial_read_buffer_size');
    const disabled = kind.endsWith('inspector') ? portsOf(filter.part('filter_disabled')) : [];
    return [kind, disabled] as const;
  });
  return new Map(entries);
}

function configOf(listener: Part, type: string): Part | undefined {
  const configs = listener.parts('listener_filters').map((filter) => filter.part('typed_config'));
  return configs.find((one) => one?.type === `filters.listener.${type}`);
}

export function proxyProtocolOf(listener: Part, inspectors: Inspectors): Bind {
  const config = configOf(listener, 'proxy_protocol.ProxyProtocol');
  return {
    acceptProxy: inspectors.has('proxy_protocol') || undefined,
    optionalProxy: config?.flag('allow_requests_without_proxy_protocol'),
  };
}

export function clientSourceOf(listener: Part): ClientSource | undefined {
  const config = configOf(listener, 'original_src.OriginalSrc');
  return config && { mark: config.number('mark') };
}

export function uninspectedOf(inspectors: Inspectors): Uninspected {
  const everywhere = [`0-${PORTS - 1}`];
  return {
    tls: optional([...(inspectors.get('tls_inspector') ?? everywhere)]),
    http: optional([...(inspectors.get('http_inspector') ?? everywhere)]),
  };
}
