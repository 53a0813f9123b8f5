// Writes metrics as Prometheus' text or as OpenMetrics, a slice in each turn of the event loop.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Registry, type Metric, type RegistryContentType } from 'prom-client';
import { DURATION_BOUNDS, type Exemplar } from '../../base/counters.js';
import type { Family, Labels, Point } from './scrape.js';

const LINES_PER_TURN = 500;
const UPPER_BOUNDS = [...DURATION_BOUNDS.map((bound) => String(bound / 1000)), '+Inf'];

/** A line, as prom-client's registry takes it. */
interface Line {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
  readonly exemplar?: { labelSet: Labels; value: number; timestamp: number };
}

/** OpenMetrics only for a client that names it, and likes it no less than plain text. */
export function negotiate(accept = ''): RegistryContentType {
  const weights = new Map<string, number>();
  for (const range of accept.toLowerCase().split(',')) {
    const [type, ...parameters] = range.split(';').map((part) => part.replace(/[\s"]/g, ''));
    const valueOf = (name: string): string | undefined =>
      parameters.find((one) => one.startsWith(`${name}=`))?.slice(name.length + 1);
    if (type === 'application/openmetrics-text' && (valueOf('version') ?? '1.0.0') !== '1.0.0')
      continue;
    weights.set(type, Math.max(weights.get(type) ?? 0, Number(valueOf('q') ?? 1) || 0));
  }
  const open = weights.get('application/openmetrics-text') ?? 0;
  const plain = weights.get('text/plain') ?? weights.get('text/*') ?? weights.get('*/*') ?? 0;
  return open > 0 && open >= plain
    ? Registry.OPENMETRICS_CONTENT_TYPE
    : Registry.PROMETHEUS_CONTENT_TYPE;
}

function shown({ traceId, spanId, duration, endedAt }: Exemplar): Line['exemplar'] {
  return {
    labelSet: { trace_id: traceId, span_id: spanId },
    value: duration / 1000,
    timestamp: Math.round(endedAt) / 1000,
  };
}

function linesOf({ name, bounds }: Family, { labels, value }: Point): Line[] {
  if (typeof value === 'number') return [{ labels, value }];
  const upperBounds = bounds ? [...bounds.map(String), '+Inf'] : UPPER_BOUNDS;
  let count = 0;
  const buckets = value.counts.map((inBucket, index): Line => {
    const exemplar = value.exemplars?.[index];
    return {
      metricName: `${name}_bucket`,
      labels: { ...labels, le: upperBounds[index] },
      value: (count += inBucket),
      exemplar: exemplar && shown(exemplar),
    };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels, value: bounds ? value.sum : value.sum / 1000 },
    { metricName: `${name}_count`, labels, value: count },
  ];
}

function* slicesOf(family: Family): Generator<Line[]> {
  let lines: Line[] = [];
  for (const point of family.points) {
    lines.push(...linesOf(family, point));
    if (lines.length < LINES_PER_TURN) continue;
    yield lines;
    lines = [];
  }
  if (lines.length > 0) yield lines;
}

/** prom-client's own metrics take only single observations, and it renders a registry in one go. */
function format(family: Family, values: Line[], type: RegistryContentType): Promise<string> {
  const registry = new Registry<RegistryContentType>();
  registry.setContentType(type);
  const { help } = family;
  const open = type === Registry.OPENMETRICS_CONTENT_TYPE;
  const name = open ? family.name.replace(/_total$/, '') : family.name;
  const metric = { name, get: () => ({ name, help, type: family.type, values }) };
  registry.registerMetric(metric as unknown as Metric);
  return registry.getSingleMetricAsString(name);
}

function withoutHelpAndType(text: string): string {
  return text.slice(text.indexOf('\n', text.indexOf('\n') + 1) + 1);
}

export async function expose(
  families: readonly Family[],
  type: RegistryContentType,
): Promise<string> {
  const parts: string[] = [];
  let lines = 0;
  for (const family of families) {
    const start = parts.length;
    for (const slice of slicesOf(family)) {
      const text = await format(family, slice, type);
      parts.push(parts.length === start ? text : withoutHelpAndType(text));
      lines += slice.length;
      if (lines < LINES_PER_TURN) continue;
      lines = 0;
      await nextTurn();
    }
  }
  if (type === Registry.OPENMETRICS_CONTENT_TYPE) parts.push('# EOF');
  return [...parts, ''].join('\n');
}
