// What Envoy demands of a listener and its filters beyond the rules in its protos.
import { checkUpgrades, type Checker, type Upgrading } from './check.js';
import { checkClusterNames, type Routes } from './routes.js';

const ROUTER = 'envoy.extensions.filters.http.router.v3.Router';
const SHORTEST_FILL = 50;
/** A chain with more combinations of what it matches is not compared with the others. */
const MAX_COMBINATIONS = 100_000;
const CRITERIA = [
  'destination_port',
  'prefix_ranges',
  'server_names',
  'transport_protocol',
  'application_protocols',
  'direct_source_prefix_ranges',
  'source_type',
  'source_prefix_ranges',
  'source_ports',
] as const;

type Range = { address_prefix: string; prefix_len?: number };
type Criterion = string | number | Range;
type Match = Partial<Record<(typeof CRITERIA)[number], Criterion | Criterion[]>>;

interface Listener {
  readonly filter_chains?: readonly { readonly filter_chain_match?: Match }[];
  readonly default_filter_chain?: object;
  readonly filter_chain_matcher?: object;
  readonly api_listener?: object;
  readonly address?: { readonly socket_address?: { readonly protocol?: string } };
}

interface HttpFilter {
  readonly name: string;
  readonly typed_config?: { readonly '@type': string };
  readonly config_discovery?: object;
  readonly is_optional?: boolean;
  readonly disabled?: boolean;
}

interface Manager extends Upgrading {
  readonly http_filters?: readonly HttpFilter[];
  readonly route_config?: Routes;
}

function textOf(value: Criterion): string {
  if (typeof value !== 'object') return String(value);
  return `${value.address_prefix}/${value.prefix_len ?? 0}`;
}

function namesOf({ server_names: names = [''] }: Match): string[] {
  return names as string[];
}

/** Each way to take one value of every criterion. */
function combinationsOf(match: Match): string[] {
  const lowered = { ...match, server_names: namesOf(match).map((name) => name.toLowerCase()) };
  const choices = CRITERIA.map((key) => [lowered[key] ?? ''].flat().map(textOf));
  if (choices.reduce((count, { length }) => count * length, 1) > MAX_COMBINATIONS) return [];
  let combinations = [''];
  for (const values of choices)
    combinations = combinations.flatMap((start) => values.map((value) => `${start}\n${value}`));
  return combinations;
}

export function checkListener(listener: Listener, checker: Checker): void {
  const { filter_chains: chains = [] } = listener;
  const takesConnections = !listener.api_listener && !listener.address?.socket_address?.protocol;
  if (chains.length === 0 && !listener.default_filter_chain && takesConnections)
    checker.report(['filter_chains'], 'is required where there is no default_filter_chain');
  if (listener.filter_chain_matcher) return;
  const owners = new Map<string, number>();
  for (const [index, { filter_chain_match: match = {} }] of chains.entries()) {
    let rival: number | undefined;
    for (const combination of combinationsOf(match)) {
      rival ??= owners.get(combination);
      owners.set(combination, index);
    }
    const field = ['filter_chains', index, 'filter_chain_match'];
    const partial = namesOf(match).find((name) => name.includes('*') && !name.startsWith('*.'));
    if (partial !== undefined)
      checker.report([...field, 'server_names'], `"${partial}" can have a wildcard only as "*."`);
    if (rival === index) checker.report(field, 'has a value twice');
    else if (rival !== undefined) checker.report(field, `overlaps that of filter_chains[${rival}]`);
  }
}

function checkOrder(filters: readonly HttpFilter[], checker: Checker): void {
  for (const [index, filter] of filters.entries()) {
    const { typed_config: config, is_optional: isOptional } = filter;
    // Its type is known only once its settings have come.
    if (config === undefined) continue;
    const field = ['http_filters', index];
    const isRouter = config['@type'] === ROUTER;
    const isLast = index === filters.length - 1;
    if (isRouter && !isLast) checker.report(field, 'the router must be the last filter');
    if (isLast && !isRouter && !isOptional)
      checker.report(field, 'the last filter must be the router');
    if (isLast && filter.disabled) checker.report(field, 'the last filter cannot be disabled');
  }
}

export function checkManager(manager: Manager, checker: Checker): void {
  checkOrder(manager.http_filters ?? [], checker);
  checkUpgrades(manager, checker);
  const routes = manager.route_config;
  // For routes that come by RDS, the default is the opposite.
  if (routes !== undefined && routes.validate_clusters === undefined)
    checkClusterNames(routes, ['route_config'], checker);
}

export function checkRateLimit(
  { token_bucket: bucket }: { token_bucket?: { max_tokens?: number; fill_interval: number } },
  checker: Checker,
): void {
  if (bucket?.max_tokens && bucket.fill_interval < SHORTEST_FILL)
    checker.report(['token_bucket', 'fill_interval'], 'must be at least 0.05s');
}
