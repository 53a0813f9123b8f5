// Hands batches to an OTLP exporter, counts what arrives and what is lost, and says when that changes.
import type { Clock } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import { RetryingExporter, type Exporter, type Receipt } from './retrying-exporter.js';

export interface ExportHost {
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
}

export class Delivery<Batch> {
  exported = 0;
  dropped = 0;
  private failing = false;
  private readonly retrying: RetryingExporter<Batch>;

  constructor(
    readonly signal: 'metrics' | 'logs',
    exporter: Exporter<Batch>,
    private readonly timeout: number,
    private readonly host: ExportHost,
  ) {
    this.retrying = new RetryingExporter(exporter, signal, host.clock);
  }

  /** Whether the collector took any of it. It never rejects. */
  async send(batch: Batch, size: number): Promise<boolean> {
    const { lost, problem } = await this.attempt(batch, size);
    const failed = problem !== null;
    this.dropped += lost;
    this.exported += size - lost;
    if (failed !== this.failing) {
      const { diagnostics } = this.host;
      if (failed) diagnostics.warn('otlp', `${this.signal} are being dropped: ${problem}`);
      else diagnostics.info('otlp', `the collector takes ${this.signal} again`);
    }
    this.failing = failed;
    return lost < size;
  }

  drop(size: number): void {
    this.dropped += size;
  }

  /** Ends the retries, for a stop. */
  hurry(): void {
    this.retrying.hurry();
  }

  close(): Promise<void> {
    return this.retrying.close();
  }

  private attempt(batch: Batch, size: number): Promise<Receipt> {
    return new Promise((resolve) => {
      const timer = this.host.clock.after(this.timeout, () =>
        resolve({ lost: size, problem: `no answer in ${this.timeout} ms` }),
      );
      this.retrying.send(batch, size, (receipt) => {
        timer.cancel();
        resolve(receipt);
      });
    });
  }
}
