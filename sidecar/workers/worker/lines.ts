// Sends a worker's log lines to the main process to write, as two writers on a pipe would tear lines.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import type { LogOutput } from '../../stream/listener.js';
import type { ToMain } from '../protocol.js';

const BATCH_DELAY = 20;
const BATCH_SIZE = 64 * 1024;
const MAX_UNWRITTEN = 4 * 1024 * 1024;

export class RelayedLines implements LogOutput, TimerOwner {
  dropped = 0;
  private batch = '';
  private lines = 0;
  private unwritten = 0;
  private last: Promise<unknown> = Promise.resolve();
  private readonly timer: Timer;

  constructor(
    private readonly address: string,
    clock: Clock,
    private readonly main: ToMain,
  ) {
    this.timer = new Timer(clock, this);
  }

  write(line: string): void {
    if (this.lines++ === 0) this.timer.start(BATCH_DELAY);
    this.batch += line;
    if (this.batch.length >= BATCH_SIZE) this.onTimer();
  }

  onTimer(): void {
    const { batch, lines } = this;
    const { length } = batch;
    this.batch = '';
    this.lines = 0;
    if (lines === 0) return;
    if (this.unwritten > MAX_UNWRITTEN) return void (this.dropped += lines);
    this.unwritten += length;
    this.last = this.main
      .call('lines', this.address, batch, lines)
      .catch(() => (this.dropped += lines))
      .finally(() => (this.unwritten -= length));
  }

  async flush(): Promise<void> {
    this.timer.cancel();
    this.onTimer();
    await this.last;
  }
}
