// Sends the metrics to a collector over OTLP, at an interval and once more at the stop.
import { ValueType } from '@opentelemetry/api';
import { getStringFromEnv, millisToHrTime } from '@opentelemetry/core';
import type { Resource } from '@opentelemetry/resources';
import {
  AggregationTemporality,
  DataPointType,
  type DataPoint,
  type Histogram,
  type MetricData,
  type ResourceMetrics,
} from '@opentelemetry/sdk-metrics';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../../base/clock.js';
import { DURATION_BOUNDS } from '../../base/counters.js';
import { messageOf } from '../../base/diagnostics.js';
import { Delivery } from '../../telemetry/export/delivery.js';
import { countFromEnv, protocolOf, resourceOf } from '../../telemetry/export/environment.js';
import { loadExporter } from '../../telemetry/export/packages.js';
import { renewingOptions } from '../../telemetry/export/renewal.js';
import type { SidecarView } from '../sidecar-view.js';
import { MetricsReader } from './reader.js';
import type { Family, Point } from './scrape.js';
import { Temporality, type TemporalityName } from './temporality.js';

const POINTS_PER_REQUEST = 1000;
const BOUNDARIES = DURATION_BOUNDS.map((bound) => bound / 1000);

function preferredTemporality(): TemporalityName {
  const variable = 'OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE';
  const name = getStringFromEnv(variable)?.trim().toLowerCase() ?? 'cumulative';
  if (name === 'delta') return name;
  // These totals are observed ones, which lowmemory leaves cumulative.
  if (name === 'cumulative' || name === 'lowmemory') return 'cumulative';
  throw new Error(`${variable}: "${name}" is not cumulative, delta or lowmemory`);
}

function unitOf(name: string): string {
  if (/_seconds(_total)?$/.test(name)) return 's';
  if (name.endsWith('_milliseconds')) return 'ms';
  return /_bytes(_total)?$/.test(name) ? 'By' : '';
}

function valueOf({ bounds }: Family, { value }: Pick<Point, 'value'>): number | Histogram {
  if (typeof value === 'number') return value;
  return {
    buckets: { boundaries: [...(bounds ?? BOUNDARIES)], counts: [...value.counts] },
    sum: bounds ? value.sum : value.sum / 1000,
    count: value.counts.reduce((sum, count) => sum + count, 0),
  };
}

const POINT_TYPES = {
  counter: DataPointType.SUM,
  gauge: DataPointType.GAUGE,
  histogram: DataPointType.HISTOGRAM,
};

type Batch = Map<Family, DataPoint<number | Histogram>[]>;

export class MetricsExport {
  private readonly reader: MetricsReader;
  private readonly resource: Resource;
  private readonly interval = countFromEnv('OTEL_METRIC_EXPORT_INTERVAL', 60_000);
  private readonly temporality: Temporality;
  private timer: Timer;
  private round: Promise<void> | null = null;

  private constructor(
    private readonly sidecar: SidecarView,
    private readonly delivery: Delivery<ResourceMetrics>,
  ) {
    this.temporality = new Temporality(preferredTemporality(), performance.timeOrigin);
    this.resource = resourceOf(sidecar.nodeId);
    this.reader = MetricsReader.of(sidecar);
    this.reader.deliveries.push(delivery);
    this.timer = this.schedule();
  }

  static start(sidecar: SidecarView): MetricsExport {
    const protocol = protocolOf('METRICS');
    const { OTLPMetricExporter } = loadExporter('metrics', protocol);
    const timeout = countFromEnv('OTEL_METRIC_EXPORT_TIMEOUT', 30_000);
    const exporter = new OTLPMetricExporter(renewingOptions(protocol, sidecar.engine.clock));
    return new MetricsExport(sidecar, new Delivery('metrics', exporter, timeout, sidecar.engine));
  }

  /** A drain takes the servers away, so their last figures are read before it. */
  async beforeDrain(): Promise<void> {
    const families = await this.reader.read();
    this.timer.cancel();
    this.round = Promise.resolve(this.round).then(() => this.run(families));
  }

  async close(): Promise<void> {
    this.delivery.hurry();
    this.timer.cancel();
    await this.round;
    await this.run();
    await this.delivery.close();
  }

  /** A round that is still under way stands in for the next, so that none pile up. */
  private schedule(): Timer {
    return this.sidecar.engine.clock.after(this.interval, () => {
      this.timer = this.schedule();
      this.round ??= this.run().finally(() => (this.round = null));
    });
  }

  private async run(families?: readonly Family[]): Promise<void> {
    try {
      const began = this.now();
      let failed = false;
      for (const [batch, size] of this.batchesOf(families ?? (await this.reader.read()))) {
        // After a failure, each further request would only wait out its own timeout.
        if (failed) this.delivery.drop(size);
        else failed = !(await this.delivery.send(this.requestOf(batch), size));
        await nextTurn();
      }
      this.temporality.endRound(began);
    } catch (error) {
      this.sidecar.engine.diagnostics.error('otlp', `metrics: ${messageOf(error)}`);
    }
  }

  private now(): number {
    const { clock } = this.sidecar.engine;
    return clock.epoch + clock.tick();
  }

  private *batchesOf(families: readonly Family[]): Generator<[Batch, number]> {
    let batch: Batch = new Map();
    let size = 0;
    let now = this.now();
    for (const family of families) {
      for (const point of family.points) {
        const reading = this.temporality.apply(family, point, now);
        if (!batch.has(family)) batch.set(family, []);
        batch.get(family)?.push({
          attributes: point.labels,
          startTime: millisToHrTime(reading.since),
          endTime: millisToHrTime(now),
          value: valueOf(family, reading),
        });
        if (++size < POINTS_PER_REQUEST) continue;
        yield [batch, size];
        [batch, size, now] = [new Map(), 0, this.now()];
      }
    }
    if (size > 0) yield [batch, size];
  }

  private requestOf(batch: Batch): ResourceMetrics {
    const aggregationTemporality =
      this.temporality.name === 'delta'
        ? AggregationTemporality.DELTA
        : AggregationTemporality.CUMULATIVE;
    const metrics = [...batch].map(([{ name, help, type }, dataPoints]) => ({
      descriptor: { name, description: help, unit: unitOf(name), valueType: ValueType.DOUBLE },
      dataPointType: POINT_TYPES[type],
      isMonotonic: type === 'counter',
      aggregationTemporality,
      dataPoints,
    }));
    return {
      resource: this.resource,
      scopeMetrics: [{ scope: { name: 'pillion' }, metrics: metrics as MetricData[] }],
    };
  }
}
