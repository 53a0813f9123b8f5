// Translates Istio's own filters of metadata exchange and statistics, and the metadata that they read.
import { loadPart } from '../../base/load.js';
import { messageOf } from '../../base/diagnostics.js';
import type * as spec from '../../model/generated/types.js';
import { isMapping } from '../../model/json.js';
import { labelsOf } from '../../model/labels.js';
import type { Part } from '../config/part.js';
import type { Message } from '../config/schema.js';
import { optional, type Site } from '../config/site.js';
import { STANDARD_LABELS, typeOfOwner } from './exchange/workload.js';
import { Label } from './service.js';
import { STANDARD_METRICS } from './stats/metrics.js';
import { IstioType } from './types.js';

const METRIC_TYPES: Record<string, spec.IstioMetricType> = {
  COUNTER: 'counter',
  GAUGE: 'gauge',
  HISTOGRAM: 'histogram',
};

function mappingAt(value: unknown, ...keys: string[]): Message {
  const found = keys.reduce((outer, key) => (isMapping(outer) ? outer[key] : undefined), value);
  return isMapping(found) ? found : {};
}

function textAt(message: Message, key: string): string | undefined {
  const value = message[key];
  return typeof value === 'string' && value !== '' ? value : undefined;
}

function workloadOf(site: Site, additionalLabels: readonly string[] = []): spec.IstioWorkload {
  const node = mappingAt(site.bootstrap, 'node');
  const metadata = mappingAt(node, 'metadata');
  const locality = mappingAt(node, 'locality');
  const labels = mappingAt(metadata, 'LABELS');
  const keys = [...STANDARD_LABELS, ...additionalLabels];
  const workload = textAt(metadata, 'WORKLOAD_NAME');
  return {
    id: textAt(node, 'id'),
    name: textAt(metadata, 'NAME'),
    namespace: textAt(metadata, 'NAMESPACE'),
    workload,
    type: typeOfOwner(textAt(metadata, 'OWNER') ?? '', workload ?? '') || undefined,
    cluster: textAt(metadata, 'CLUSTER_ID'),
    identity: textAt(metadata, 'IDENTITY'),
    region: textAt(metadata, 'REGION') ?? textAt(locality, 'region'),
    zone: textAt(metadata, 'AVAILABILITY_ZONE') ?? textAt(locality, 'zone'),
    labels: optional(labelsOf(Object.fromEntries(keys.map((key) => [key, textAt(labels, key)])))),
  };
}

function carriersOf(config: Part, key: string): spec.IstioCarrier[] | undefined {
  const carriers = config.parts(key).flatMap((method): spec.IstioCarrier[] => {
    if (method.part('istio_headers')) return ['headers'];
    // Istio does not read a server's baggage.
    if (method.part('baggage')) return key === 'upstream_discovery' ? [] : ['baggage'];
    // The other methods find only peers of an ambient mesh.
    method.skip();
    return [];
  });
  return optional(carriers);
}

function httpExchangeOf(config: Part, site: Site): spec.Filter {
  const additionalLabels = optional(config.texts('additional_labels'));
  const skips = ['downstream', 'upstream']
    .flatMap((side) => [`${side}_discovery`, `${side}_propagation`])
    .flatMap((key) => config.parts(key))
    .map((method) => method.part('istio_headers')?.flag('skip_external_clusters'));
  config.flag('shared_with_upstream');
  const istioHttpExchange = {
    workload: workloadOf(site, additionalLabels),
    fromClient: carriersOf(config, 'downstream_discovery'),
    fromServer: carriersOf(config, 'upstream_discovery'),
    toClient: carriersOf(config, 'downstream_propagation'),
    toServer: carriersOf(config, 'upstream_propagation'),
    skipExternalClusters: skips.includes(true) || undefined,
    additionalLabels,
  };
  return { name: 'istio.metadata_exchange', istioHttpExchange };
}

function tcpExchangeOf(config: Part, site: Site): spec.Filter {
  const additionalLabels = optional(config.texts('additional_labels'));
  config.flag('enable_discovery');
  const istioTcpExchange = {
    workload: workloadOf(site, additionalLabels),
    protocol: config.text('protocol'),
    additionalLabels,
  };
  return { name: 'istio.tcp_metadata_exchange', istioTcpExchange };
}

/** Istio passes over an expression that it cannot parse, so that a slip in telemetry holds up no listener. */
function parses(expression: string, part: Part): boolean {
  try {
    loadPart(() => import('../telemetry/cel.js')).compileCel(expression);
    return true;
  } catch (error) {
    part.note(`the expression "${expression}" of istio.stats, as ${messageOf(error)}`, 'warn');
    return false;
  }
}

function overrideOf(metric: Part): spec.IstioMetricOverride[] {
  const name = metric.text('name');
  const drop = metric.flag('drop');
  const remove = [...metric.texts('tags_to_remove')];
  const dimensions = Object.entries(metric.raw<Record<string, string>>('dimensions') ?? {});
  metric.ignore('match');
  if (drop) return name !== undefined && name in STANDARD_METRICS ? [{ metric: name, drop }] : [];
  const set: spec.IstioLabel[] = [];
  for (const [label, value] of dimensions.sort()) {
    if (label === 'le') metric.note('the tag "le" of istio.stats', 'warn');
    else if (parses(value, metric)) set.push({ name: label, value });
    else remove.push(label);
  }
  return [{ metric: name, remove: optional(remove), set: optional(set) }];
}

function definitionsOf(config: Part): spec.IstioMetricDefinition[] {
  const taken = new Set(['', 'build', ...Object.keys(STANDARD_METRICS)]);
  return config.parts('definitions').flatMap((definition) => {
    const name = definition.text('name') ?? '';
    const value = definition.text('value') ?? '';
    const type = definition.choose('type', METRIC_TYPES, 'COUNTER');
    if (taken.has(name)) definition.note(`the definition of the metric "${name}"`, 'warn');
    if (taken.has(name) || !parses(value, definition)) return [];
    taken.add(name);
    return [{ name, value, type }];
  });
}

/** The first setting whose prefix fits holds. Istio's metrics are known to Envoy under "istiocustom". */
function bucketsOf(site: Site, definitions: spec.IstioMetricDefinition[]): spec.IstioBuckets[] {
  const config = mappingAt(site.bootstrap, 'stats_config');
  const settings = (config.histogram_bucket_settings ?? []) as Message[];
  const standard = Object.entries(STANDARD_METRICS).map(([name, [type]]) => ({ name, type }));
  return [...standard, ...definitions].flatMap(({ name, type }) => {
    const setting = settings.find((one) => {
      const prefix = textAt(mappingAt(one, 'match'), 'prefix');
      return prefix !== undefined && `istiocustom.istio_${name}.`.startsWith(prefix);
    });
    if (type !== 'histogram' || setting?.buckets === undefined) return [];
    const bounds = [...new Set(setting.buckets as number[])].sort((a, b) => a - b);
    return [{ metric: name, bounds }];
  });
}

function statsOf(config: Part, site: Site, countMessages: boolean): spec.Filter {
  const interval = config.number('tcp_reporting_duration');
  const overrides = config.parts('metrics').flatMap(overrideOf);
  const definitions = definitionsOf(config);
  const namesNode = /\bnode\b/.test(JSON.stringify([overrides, definitions]));
  config.only('reporter', 'UNSPECIFIED');
  config.ignore('rotation_interval', 'graceful_deletion_interval');
  const istioStats = {
    workload: workloadOf(site),
    istioVersion: textAt(mappingAt(site.bootstrap, 'node', 'metadata'), 'ISTIO_VERSION'),
    noHostFallback: config.flag('disable_host_header_fallback'),
    countMessages: countMessages || undefined,
    reportAfter: interval ? Math.ceil(interval) : undefined,
    reportOnlyAtEnd: interval === 0 || undefined,
    overrides: optional(overrides),
    definitions: optional(definitions),
    node: namesNode ? JSON.stringify(mappingAt(site.bootstrap, 'node')) : undefined,
    buckets: optional(bucketsOf(site, definitions)),
  };
  return { name: 'istio.stats', istioStats };
}

/** Its own statistics are Envoy's, which are not kept. Istio has it only to count messages. */
function countsMessages(config: Part): boolean {
  if (config.flag('stats_for_all_methods')) config.ignore('stats_for_all_methods');
  config.ignore(
    'individual_method_stats_allowlist',
    'enable_upstream_stats',
    'replace_dots_in_grpc_service_name',
  );
  return config.flag('emit_filter_state') === true;
}

/** Of a chain's or a cluster's network filters and HTTP filters, those that are Istio's. */
export function translateFilters(configs: readonly Part[], site: Site): spec.Filter[] {
  const counters = configs.filter(({ type }) => type === IstioType.GrpcStats);
  const countMessages = counters.map(countsMessages).includes(true);
  const filters = configs.flatMap((config) => {
    if (config.type === IstioType.HttpExchange) return httpExchangeOf(config, site);
    if (config.type === IstioType.TcpExchange) return tcpExchangeOf(config, site);
    return config.type === IstioType.Stats ? statsOf(config, site, countMessages) : [];
  });
  return filters.map((filter, index) => {
    const isFirst = filters.findIndex(({ name }) => name === filter.name) === index;
    return isFirst ? filter : { ...filter, name: `${filter.name}.${index}` };
  });
}

/** `istio` is what a cluster's metadata has under that key. */
export function clusterLabels(istio: Message): string[] {
  const service = mappingAt(Array.isArray(istio.services) ? istio.services[0] : undefined);
  return labelsOf({
    [Label.Host]: textAt(service, 'host'),
    [Label.Name]: textAt(service, 'name'),
    [Label.Namespace]: textAt(service, 'namespace'),
    [Label.External]: istio.external === true ? 'true' : undefined,
    [Label.NoExchange]: istio.disable_mx === true ? 'true' : undefined,
  });
}

export function serverLabels(istio: Message): string[] {
  return labelsOf({ [Label.Workload]: textAt(istio, 'workload') });
}
