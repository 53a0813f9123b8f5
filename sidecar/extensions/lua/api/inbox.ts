// Bytes that have come for a script, which it takes as it pleases.
import type { Args } from '../vm/args.js';
import { WAIT } from '../vm/values.js';

/** Past this much the sender is stopped, unless the script waits for more. */
const COMFORTABLE = 64 * 1024;
/** The most that one call can return. */
export const MAX_READ_BYTES = 16 * 2 ** 20;

export class Inbox {
  ended = false;
  private text = '';
  /** There is no newline before this. */
  private searched = 0;
  private stopped = false;
  /** Of a `receive` that waits. */
  private deadline: number | null = null;

  constructor(private readonly stop: (stops: boolean) => void) {}

  add(buffer: Buffer, start: number, end: number): void {
    this.text += buffer.toString('latin1', start, end);
    if (this.text.length >= COMFORTABLE) this.setStopped(true);
  }

  /** That many bytes, or a line with its end; at the end of the input, whatever is left. */
  take(wanted: number | 'line'): string | typeof WAIT {
    const { text } = this;
    const length = wanted === 'line' ? text.indexOf('\n', this.searched) + 1 || Infinity : wanted;
    if (Math.min(length, text.length) > MAX_READ_BYTES)
      throw new Error(`it can read ${MAX_READ_BYTES} bytes at once`);
    if (length > text.length && !this.ended) {
      if (wanted === 'line') this.searched = text.length;
      this.setStopped(false);
      return WAIT;
    }
    this.text = text.slice(length);
    this.searched = 0;
    if (this.text.length < COMFORTABLE) this.setStopped(false);
    return text.slice(0, length);
  }

  /** All that has come, without waiting. It is undefined if nothing has, and more may. */
  takeAvailable(most = Infinity): string | undefined {
    if (this.text === '' && !this.ended) return undefined;
    return this.take(Math.min(most, this.text.length, MAX_READ_BYTES)) as string;
  }

  /** An applet's `receive`, with its optional size and timeout. */
  receive(args: Args): string | undefined | typeof WAIT {
    const { job } = args;
    const size = args.integer(1, -1);
    const wanted = size < 0 ? Infinity : size;
    const text = this.take(wanted);
    if (!args.has(2)) return text;
    const now = job.vm.options.clock.tick();
    this.deadline ??= now + args.number(2);
    if (text === WAIT && now < this.deadline) {
      job.wakeAfter(this.deadline - now);
      return WAIT;
    }
    this.deadline = null;
    job.wakeAfter(Infinity);
    return text === WAIT ? this.takeAvailable(wanted) : text;
  }

  private setStopped(stopped: boolean): void {
    if (this.stopped !== stopped) this.stop((this.stopped = stopped));
  }
}
