// Bytes that have come for a script, which it takes as it pleases.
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

  private setStopped(stopped: boolean): void {
    if (this.stopped !== stopped) this.stop((this.stopped = stopped));
  }
}
