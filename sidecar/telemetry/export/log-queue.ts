// A bounded queue of log records, which leave over OTLP one batch at a time.
import type { ReadableLogRecord } from '@opentelemetry/sdk-logs';
import type { Timer } from '../../base/clock.js';
import { Delivery, type ExportHost } from './delivery.js';
import { countFromEnv, protocolOf } from './environment.js';
import { loadExporter } from './packages.js';
import { renewingOptions } from './renewal.js';
import type { Exporter } from './retrying-exporter.js';

/** The SDK's own processor does not tell what it drops, and makes a record before it knows of room. */
export class LogQueue {
  readonly delivery: Delivery<ReadableLogRecord[]>;
  private readonly capacity = countFromEnv('OTEL_BLRP_MAX_QUEUE_SIZE', 2048);
  private readonly batchSize = Math.min(
    countFromEnv('OTEL_BLRP_MAX_EXPORT_BATCH_SIZE', 512),
    this.capacity,
  );
  private readonly delay = countFromEnv('OTEL_BLRP_SCHEDULE_DELAY', 1000);
  private readonly records: ReadableLogRecord[] = [];
  private timer: Timer | null = null;
  private sending: Promise<void> | null = null;

  constructor(
    exporter: Exporter<ReadableLogRecord[]>,
    private readonly host: ExportHost,
  ) {
    const timeout = countFromEnv('OTEL_BLRP_EXPORT_TIMEOUT', 30_000);
    this.delivery = new Delivery('logs', exporter, timeout, host);
  }

  static start(host: ExportHost): LogQueue {
    const protocol = protocolOf('LOGS');
    const { OTLPLogExporter } = loadExporter('logs', protocol);
    return new LogQueue(new OTLPLogExporter(renewingOptions(protocol, host.clock)), host);
  }

  /** Whether there is room for a record. If not, it is counted as lost. */
  admits(): boolean {
    if (this.records.length < this.capacity) return true;
    this.delivery.drop(1);
    return false;
  }

  add(record: ReadableLogRecord): void {
    const waiting = this.records.push(record);
    if (this.sending === null && (waiting === 1 || waiting === this.batchSize)) this.schedule();
  }

  async close(): Promise<void> {
    this.delivery.hurry();
    while (this.sending !== null || this.records.length > 0) await (this.sending ?? this.send());
    await this.delivery.close();
  }

  /** Even a full batch waits for a timer, so that no stream pays for encoding it. */
  private schedule(): void {
    this.timer?.cancel();
    const delay = this.records.length >= this.batchSize ? 0 : this.delay;
    this.timer = this.host.clock.after(delay, () => void this.send());
  }

  private send(): Promise<void> {
    this.timer?.cancel();
    const batch = this.records.splice(0, this.batchSize);
    this.sending = this.delivery.send(batch, batch.length).then(() => {
      this.sending = null;
      if (this.records.length > 0) this.schedule();
    });
    return this.sending;
  }
}
