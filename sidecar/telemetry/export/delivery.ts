// Hands batches to an OTLP exporter, counts what arrives and what is lost, and says when that changes.
import { ExportResultCode, type ExportResult } from '@opentelemetry/core';
import type { Clock } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';

export interface Exporter<Batch> {
  export(batch: Batch, done: (result: ExportResult) => void): void;
  shutdown(): Promise<void>;
}

export interface ExportHost {
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
}

export class Delivery<Batch> {
  exported = 0;
  dropped = 0;
  private failing = false;

  constructor(
    readonly signal: 'metrics' | 'logs',
    private readonly exporter: Exporter<Batch>,
    private readonly timeout: number,
    private readonly host: ExportHost,
  ) {}

  /** Whether the collector took it. It never rejects. */
  async send(batch: Batch, size: number): Promise<boolean> {
    const problem = await this.attempt(batch).catch(messageOf);
    const failed = problem !== null;
    if (failed) this.dropped += size;
    else this.exported += size;
    if (failed !== this.failing) {
      const { diagnostics } = this.host;
      if (failed) diagnostics.warn('otlp', `${this.signal} are being dropped: ${problem}`);
      else diagnostics.info('otlp', `the collector takes ${this.signal} again`);
    }
    this.failing = failed;
    return !failed;
  }

  drop(size: number): void {
    this.dropped += size;
  }

  close(): Promise<void> {
    return this.exporter.shutdown().catch(() => undefined);
  }

  private attempt(batch: Batch): Promise<string | null> {
    return new Promise((resolve) => {
      const timer = this.host.clock.after(this.timeout, () =>
        resolve(`no answer in ${this.timeout} ms`),
      );
      this.exporter.export(batch, ({ code, error }) => {
        timer.cancel();
        resolve(code === ExportResultCode.SUCCESS ? null : error?.message || 'the export failed');
      });
    });
  }
}
