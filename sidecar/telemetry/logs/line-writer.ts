// Writes log lines in batches. A slow reader costs dropped lines, never time or unbounded memory.
import { createWriteStream, openSync, WriteStream } from 'node:fs';
import type { Writable } from 'node:stream';
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { writeLatin1 } from '../../net/latin1.js';

const BATCH_DELAY = 20;
const BATCH_SIZE = 32 * 1024;
const RESUME_DELAY = 1000;
export const MAX_UNWRITTEN = 4 * 1024 * 1024;

export abstract class LineBatcher implements TimerOwner {
  dropped = 0;
  /** Lines are copied here at once. As text they would be kept, in all their pieces, through collections. */
  private readonly batch = Buffer.allocUnsafeSlow(BATCH_SIZE);
  private used = 0;
  private lines = 0;
  protected readonly timer: Timer;

  constructor(clock: Clock) {
    this.timer = new Timer(clock, this);
  }

  /** Takes whole lines. */
  abstract send(bytes: Buffer, lines: number): void;

  /** The line is Latin-1, and ends with its newline. */
  write(line: string): void {
    if (this.used + line.length > BATCH_SIZE) this.onTimer();
    if (line.length > BATCH_SIZE) return this.send(Buffer.from(line, 'latin1'), 1);
    if (this.lines++ === 0) this.timer.start(BATCH_DELAY);
    writeLatin1(this.batch, this.used, line);
    this.used += line.length;
  }

  onTimer(): void {
    const { batch, used, lines } = this;
    this.used = this.lines = 0;
    if (lines > 0) this.send(Buffer.from(batch.subarray(0, used)), lines);
  }
}

export class LineWriter extends LineBatcher {
  private output: Writable;
  /** When a write last failed, unless one has succeeded since. */
  private failedAt: number | null = null;
  /** The bytes of `output`'s writes that have succeeded. */
  private confirmed = 0;
  /** A failed write has left part of a line. */
  private torn = false;

  /** `target` is "stdout", "stderr", a path or an fd. Throws if that cannot be opened. */
  constructor(
    private readonly target: string | number,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {
    super(clock);
    this.output = this.open();
  }

  /** Opens the file anew, after it has been rotated. */
  reopen(): void {
    if (this.standardStream !== null || typeof this.target === 'number') return;
    try {
      const old = this.output;
      this.output = this.open();
      old.end();
    } catch (error) {
      this.diagnostics.error('log', messageOf(error));
    }
  }

  /** Resolves when all that was written has left the process. */
  flush(): Promise<void> {
    this.timer.cancel();
    this.onTimer();
    return new Promise((resolve) => this.output.write('', () => resolve()));
  }

  send(bytes: Buffer, lines: number): void {
    if (!this.output.writable) this.resume();
    const { output } = this;
    if (output.writable && output.writableLength <= MAX_UNWRITTEN) this.pass(bytes, lines);
    else this.dropped += lines;
  }

  private pass(bytes: Buffer, lines: number): void {
    const { output } = this;
    output.write(bytes, (error) => {
      if (error) return void (this.dropped += lines);
      if (output !== this.output) return;
      this.confirmed += bytes.length;
      this.failedAt = null;
      this.torn = false;
    });
  }

  /** A file's stream ends with its first failure, but a full disk may have room again. */
  private resume(): void {
    const { output, failedAt, clock } = this;
    if (this.standardStream !== null || failedAt === null) return;
    if (clock.now - failedAt < RESUME_DELAY) return;
    this.failedAt = clock.now;
    if (output instanceof WriteStream && output.bytesWritten > this.confirmed) this.torn = true;
    try {
      this.output = this.open();
    } catch {
      // The failure has been reported, and a later line tries again.
      return;
    }
    if (this.torn) this.pass(Buffer.from('\n'), 0);
  }

  private get standardStream(): Writable | null {
    return this.target === 'stdout' || this.target === 'stderr' ? process[this.target] : null;
  }

  private open(): Writable {
    const { target } = this;
    const output =
      this.standardStream ??
      (typeof target === 'number'
        ? createWriteStream('', { fd: target, autoClose: false })
        : createWriteStream('', { fd: openSync(target, 'a', 0o640) }));
    this.confirmed = 0;
    return output.on('error', (error: Error) => {
      if (this.failedAt === null)
        this.diagnostics.error('log', `cannot write to ${this.target}: ${error.message}`);
      this.failedAt = this.clock.now;
    });
  }
}
