// Counts the messages in one direction of a gRPC call, as they pass.
import type { Headers } from '../../../http/headers.js';
import type { BodySink } from '../../../http/mux.js';

/** A flag and a length. */
const PREFIX_BYTES = 5;

export class MessageCounter implements BodySink {
  /** A message counts from its first byte. */
  private count = 0;
  /** How much of the current prefix has passed. */
  private prefixed = 0;
  private length = 0;
  /** What is still to come of the current message. */
  private left = 0;

  constructor(private readonly next: BodySink) {}

  /** How many have begun since the last call. */
  take(): number {
    const { count } = this;
    this.count = 0;
    return count;
  }

  data(buffer: Buffer, start: number, end: number): void {
    let at = start;
    while (at < end) {
      if (this.left === 0) this.readPrefix(buffer[at++]);
      const skipped = Math.min(this.left, end - at);
      this.left -= skipped;
      at += skipped;
    }
    this.next.data(buffer, start, end);
  }

  end(trailers: Headers | null): void {
    this.next.end(trailers);
  }

  private readPrefix(byte: number): void {
    if (this.prefixed === 0) this.count++;
    else this.length = this.length * 256 + byte;
    if (++this.prefixed < PREFIX_BYTES) return;
    this.left = this.length;
    this.prefixed = this.length = 0;
  }
}
