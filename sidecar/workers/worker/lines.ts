// Sends a worker's log lines to the main process to write, as two writers on a pipe would tear lines.
import type { Clock } from '../../base/clock.js';
import type { LogOutput } from '../../stream/listener.js';
import { LineBatcher, MAX_UNWRITTEN } from '../../telemetry/logs/line-writer.js';
import type { ToMain } from '../protocol.js';

export class RelayedLines extends LineBatcher implements LogOutput {
  private unwritten = 0;
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly address: string,
    clock: Clock,
    private readonly main: ToMain,
  ) {
    super(clock);
  }

  send(bytes: Buffer, lines: number): void {
    if (this.unwritten > MAX_UNWRITTEN) return void (this.dropped += lines);
    const { length } = bytes;
    this.unwritten += length;
    this.last = this.main
      .call('lines', this.address, bytes, lines)
      .catch(() => (this.dropped += lines))
      .finally(() => (this.unwritten -= length));
  }

  async flush(): Promise<void> {
    this.timer.cancel();
    this.onTimer();
    await this.last;
  }
}
