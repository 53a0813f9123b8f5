// The metrics that a stats filter reports, once its overrides and definitions are applied.
import { loadPart } from '../../../base/load.js';
import type * as spec from '../../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../../model/resource.js';
import type { Exchange } from '../../../stream/exchange.js';
import type { Labels, Metric } from '../../../base/series.js';
import { STANDARD_LABEL_NAMES, UNKNOWN } from './edge.js';
import { STANDARD_METRICS, USUAL_BOUNDS } from './metrics.js';

/** A computed value is cut to this. */
export const MAX_LABEL_LENGTH = 1024;

type Evaluate = (stream: Exchange) => string;

export class PlannedMetric {
  dropped = false;
  /** For a standard label: the place of its expression in the plan, or null if it is removed. */
  readonly changed = new Map<string, number | null>();
  readonly added = new Map<string, number>();

  constructor(
    readonly metric: Metric,
    /** Null for a standard metric. */
    readonly amount: Evaluate | null,
  ) {}

  /** `values` are those of the plan's expressions. */
  labels(standard: Labels, values: readonly string[]): Labels {
    const labels: Record<string, string> = this.amount === null ? { ...standard } : {};
    for (const [name, place] of this.changed) {
      if (place === null) delete labels[name];
      else if (name in labels) labels[name] = values[place];
    }
    for (const [name, place] of this.added) labels[name] = values[place];
    return labels;
  }
}

function compileText(field: FieldPath, node: object | undefined, text = ''): Evaluate {
  const { compileCel, printCel } = loadPart(() => import('../../telemetry/cel.js'));
  const evaluate = within(field, () => compileCel(text, node));
  return (stream) => {
    const value = evaluate(stream);
    return value === undefined ? UNKNOWN : printCel(value).slice(0, MAX_LABEL_LENGTH);
  };
}

/** As Envoy makes a name fit for Prometheus. */
function sanitized(name: string): string {
  return name.replace(/\W/g, '_').replace(/^(\d|_*$|__+)/, (start) => `x${start}`);
}

export class Plan {
  /** By name, less "istio_". */
  readonly metrics = new Map<string, PlannedMetric>();
  readonly custom: PlannedMetric[] = [];
  /** Those of the labels. Each text is there once. */
  readonly expressions: Evaluate[] = [];
  private readonly places = new Map<string, number>();
  private readonly node: object | undefined;

  constructor(private readonly stats: spec.IstioStats) {
    this.node = within(['node'], () => JSON.parse(stats.node ?? '{}'));
    for (const [name, [type, help]] of Object.entries(STANDARD_METRICS))
      this.metrics.set(name, new PlannedMetric(this.describe(name, type, help), null));
    stats.definitions?.forEach((one, index) => this.define(one, ['definitions', index]));
    stats.overrides?.forEach((one, index) => this.override(one, ['overrides', index]));
  }

  private describe(name: string, type: Metric['type'], help: string): Metric {
    const metric = { name: sanitized(`istio_${name}`), help, type };
    if (type !== 'histogram') return metric;
    const { buckets = [] } = this.stats;
    const index = buckets.findIndex((one) => one.metric === name);
    const bounds = buckets[index]?.bounds ?? USUAL_BOUNDS;
    if (bounds.some((bound, at) => !Number.isFinite(bound) || bound <= bounds[at - 1]))
      throw new FieldError(['buckets', index, 'bounds'], 'must be finite, and in rising order');
    return { ...metric, bounds };
  }

  private define(definition: spec.IstioMetricDefinition, field: FieldPath): void {
    const { name = '', value, type = 'counter' } = definition;
    if (name === '') throw new FieldError([...field, 'name'], 'is required');
    if (this.metrics.has(name) || name === 'build')
      throw new FieldError([...field, 'name'], `there is already a metric "${name}"`);
    const metric = this.describe(name, type, 'A metric that the configuration defines.');
    const planned = new PlannedMetric(metric, compileText([...field, 'value'], this.node, value));
    this.metrics.set(name, planned);
    this.custom.push(planned);
  }

  private override(override: spec.IstioMetricOverride, field: FieldPath): void {
    const { metric, drop, remove = [], set = [] } = override;
    const places = set.map(({ value }, at) => this.placeOf([...field, 'set', at, 'value'], value));
    for (const [name, planned] of this.metrics) {
      if (metric !== undefined && metric !== name) continue;
      if (drop) planned.dropped = true;
      for (const label of remove) planned.changed.set(label, null);
      for (const [at, { name: label = '' }] of set.entries()) {
        if (label === 'le')
          throw new FieldError([...field, 'set', at], 'buckets use the name "le"');
        const isStandard = planned.amount === null && STANDARD_LABEL_NAMES.has(label);
        (isStandard ? planned.changed : planned.added).set(sanitized(label), places[at]);
      }
    }
  }

  private placeOf(field: FieldPath, text = ''): number {
    if (!this.places.has(text))
      this.places.set(text, this.expressions.push(compileText(field, this.node, text)) - 1);
    return this.places.get(text) as number;
  }
}
