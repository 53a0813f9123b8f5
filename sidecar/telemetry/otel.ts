// Sets up the OpenTelemetry SDK for traces alone, behind a bounded queue whose losses are counted.
import { trace, type Tracer } from '@opentelemetry/api';
import { core, NodeSDK, resources, tracing } from '@opentelemetry/sdk-node';
import type { Diagnostics } from '../base/diagnostics.js';
import { RecentTraces } from './recent.js';

type ExportResult = Parameters<Parameters<tracing.SpanExporter['export']>[1]>[0];

async function loadExporter(): Promise<tracing.SpanExporter> {
  const protocol =
    core.getStringFromEnv('OTEL_EXPORTER_OTLP_TRACES_PROTOCOL') ??
    core.getStringFromEnv('OTEL_EXPORTER_OTLP_PROTOCOL') ??
    'http/protobuf';
  switch (protocol.trim()) {
    case 'grpc':
      return new (await import('@opentelemetry/exporter-trace-otlp-grpc')).OTLPTraceExporter();
    case 'http/protobuf':
      return new (await import('@opentelemetry/exporter-trace-otlp-proto')).OTLPTraceExporter();
    case 'http/json':
      return new (await import('@opentelemetry/exporter-trace-otlp-http')).OTLPTraceExporter();
    default:
      throw new Error(
        `OTEL_EXPORTER_OTLP_PROTOCOL: "${protocol}" is not grpc, http/protobuf or http/json`,
      );
  }
}

function refuseUnless(variable: string, supported: readonly string[]): void {
  const other = core.getStringListFromEnv(variable)?.find((value) => !supported.includes(value));
  if (other !== undefined)
    throw new Error(`${variable}: "${other}" is not supported; use ${supported.join(' or ')}`);
}

export class Telemetry {
  readonly recent = new RecentTraces();
  exported = 0;
  dropped = 0;
  /** The trace id that the next span without a parent gets. */
  nextTraceId = '';
  readonly ids = new tracing.RandomIdGenerator();
  readonly tracer: Tracer;
  private readonly sdk: NodeSDK;
  private readonly capacity = core.getNumberFromEnv('OTEL_BSP_MAX_QUEUE_SIZE') ?? 2048;
  /** Spans that have ended, and have been neither exported nor given up. */
  private waiting = 0;
  private failing = false;

  private constructor(
    exporter: tracing.SpanExporter,
    nodeId: string,
    private readonly diagnostics: Diagnostics,
  ) {
    const identity = { 'service.name': 'pillion', 'service.instance.id': nodeId };
    this.sdk = new NodeSDK({
      resource: resources.defaultResource().merge(resources.resourceFromAttributes(identity)),
      // The process detector would export the command line.
      resourceDetectors: [resources.envDetector],
      spanProcessors: [this.processorFor(exporter)],
      // The filter samples before it makes a span, and does its own propagation.
      sampler: new tracing.AlwaysOnSampler(),
      idGenerator: {
        generateTraceId: () => this.nextTraceId,
        generateSpanId: this.ids.generateSpanId,
      },
      textMapPropagator: null,
      // Null spares every promise and callback of the process the cost of async hooks.
      contextManager: null as never,
      metricReaders: [],
      logRecordProcessors: [],
    });
    this.sdk.start();
    this.tracer = trace.getTracer('pillion');
  }

  /** The SDK registers itself globally, so a process can start only one. */
  static async start(nodeId: string, diagnostics: Diagnostics): Promise<Telemetry> {
    refuseUnless('OTEL_TRACES_EXPORTER', ['otlp']);
    refuseUnless('OTEL_PROPAGATORS', ['tracecontext', 'baggage']);
    return new Telemetry(await loadExporter(), nodeId, diagnostics);
  }

  /** A span that ended now would be dropped. */
  get full(): boolean {
    return this.waiting >= this.capacity;
  }

  /** Exports what is waiting. A failure has been reported by then. */
  async close(): Promise<void> {
    await this.sdk.shutdown().catch(() => undefined);
  }

  private processorFor(exporter: tracing.SpanExporter): tracing.SpanProcessor {
    const counting: tracing.SpanExporter = {
      export: (spans, done) =>
        exporter.export(spans, (result) => {
          this.count(spans.length, result);
          done(result);
        }),
      shutdown: () => exporter.shutdown(),
    };
    const batcher = new tracing.BatchSpanProcessor(counting, {
      maxQueueSize: this.capacity,
      maxExportBatchSize:
        core.getNumberFromEnv('OTEL_BSP_MAX_EXPORT_BATCH_SIZE') ?? Math.min(512, this.capacity),
      scheduledDelayMillis: core.getNumberFromEnv('OTEL_BSP_SCHEDULE_DELAY') ?? 5000,
      exportTimeoutMillis: core.getNumberFromEnv('OTEL_BSP_EXPORT_TIMEOUT') ?? 30_000,
    });
    return {
      onStart: () => {},
      onEnd: (span) => {
        if (this.full) {
          this.dropped++;
        } else {
          this.waiting++;
          batcher.onEnd(span);
        }
      },
      forceFlush: () => batcher.forceFlush(),
      shutdown: () => batcher.shutdown(),
    };
  }

  private count(spans: number, { code, error }: ExportResult): void {
    const failed = code !== core.ExportResultCode.SUCCESS;
    this.waiting -= spans;
    if (failed) this.dropped += spans;
    else this.exported += spans;
    if (failed === this.failing) return;
    this.failing = failed;
    if (failed)
      this.diagnostics.warn(
        'tracing',
        `spans are being dropped: ${error?.message || 'the export failed'}`,
      );
    else this.diagnostics.info('tracing', 'the collector takes spans again');
  }
}
