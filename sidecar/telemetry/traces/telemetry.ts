// Takes finished traces: keeps the latest, and exports them through a bounded queue whose losses are counted.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { Receipt } from '../export/retrying-exporter.js';
import { RecentTraces, type Trace } from './recent.js';
import type * as Exporting from './span-exporter.js';

/** Beyond this many exports under way, spans wait in the queue. */
const MAX_EXPORTS = 4;
/** What is left at the end goes at once, and an exporter refuses more than 30 at a time. */
const MAX_LAST_EXPORTS = 12;

function countFrom(env: NodeJS.ProcessEnv, variable: string, fallback: number): number {
  const text = env[variable]?.trim() || String(fallback);
  if (!/^\d{1,9}$/.test(text)) throw new Error(`${variable}: "${text}" is not a whole number`);
  return Number(text);
}

export class Telemetry implements TimerOwner {
  readonly recent = new RecentTraces();
  exported = 0;
  dropped = 0;
  private readonly capacity: number;
  private readonly batchSize: number;
  private readonly delay: number;
  private readonly timer: Timer;
  private collector: Exporting.Collector | null = null;
  private exporter: Exporting.SpanExporter | null = null;
  private retired: Promise<unknown> = Promise.resolve();
  private batch: Trace[] = [];
  /** Spans in the batch, and spans in the exports under way. */
  private batched = 0;
  private sending = 0;
  private exports = 0;
  private failing = false;

  constructor(
    private readonly nodeId: string,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
    env: NodeJS.ProcessEnv,
  ) {
    this.capacity = countFrom(env, 'OTEL_BSP_MAX_QUEUE_SIZE', 2048);
    this.batchSize = Math.min(countFrom(env, 'OTEL_BSP_MAX_EXPORT_BATCH_SIZE', 512), this.capacity);
    this.delay = countFrom(env, 'OTEL_BSP_SCHEDULE_DELAY', 5000);
    this.timer = new Timer(clock, this);
  }

  /** What has ended so far still goes to the earlier collector. */
  sendTo(collector: Exporting.Collector | null): void {
    if (JSON.stringify(collector) === JSON.stringify(this.collector)) return;
    const load = (): typeof Exporting => loadPart(() => import('./span-exporter.js'));
    const next = collector && new (load().SpanExporter)(collector, this.nodeId, this.clock);
    const size = Math.max(this.batchSize, this.batched / MAX_LAST_EXPORTS);
    while (this.batched > 0) this.flush(size);
    this.retired = Promise.all([this.retired, this.exporter?.close()]).then(() => undefined);
    this.exporter = next;
    this.collector = collector;
  }

  add(trace: Trace): void {
    this.recent.add(trace);
    if (this.exporter === null) return;
    const { length } = trace.spans;
    if (this.batched + this.sending + length > this.capacity) {
      this.dropped += length;
      return;
    }
    if (this.batched === 0) this.timer.start(this.delay);
    this.batch.push(trace);
    this.batched += length;
    // From a timer, so that the stream which fills a batch does not wait for its encoding.
    if (this.batched >= this.batchSize) this.timer.start(0);
  }

  onTimer(): void {
    if (this.exports >= MAX_EXPORTS || this.batched === 0) return;
    this.flush(this.batchSize);
    if (this.batched > 0) this.timer.start(this.batched >= this.batchSize ? 0 : this.delay);
  }

  /** Exports what is waiting. A failure has been reported by then. */
  async close(): Promise<void> {
    this.sendTo(null);
    await this.retired;
  }

  /** Exports the oldest traces: at least one, and as many as fit in `size` spans. */
  private flush(size: number): void {
    this.timer.cancel();
    let [traces, spans] = [0, 0];
    for (const trace of this.batch) {
      if (traces > 0 && spans + trace.spans.length > size) break;
      traces++;
      spans += trace.spans.length;
    }
    this.batched -= spans;
    this.sending += spans;
    this.exports++;
    this.exporter?.send(this.batch.splice(0, traces), (receipt) => this.onExported(spans, receipt));
  }

  private onExported(spans: number, { lost, problem }: Receipt): void {
    const failed = problem !== null;
    this.sending -= spans;
    if (this.exports-- >= MAX_EXPORTS) this.timer.start(0);
    this.dropped += lost;
    this.exported += spans - lost;
    if (failed === this.failing) return;
    this.failing = failed;
    if (failed) this.diagnostics.warn('tracing', `spans are being dropped: ${problem}`);
    else this.diagnostics.info('tracing', 'the collector takes spans again');
  }
}
