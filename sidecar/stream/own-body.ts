// Sends a body that is in memory at its receiver's pace, so that no stream holds a copy of the whole.
import type { BodySink } from '../http/mux.js';

/** A body of up to this much is written at once. */
export const SLICE_BYTES = 16 * 1024;

export class OwnBody {
  private sent = 0;
  private state: 'flowing' | 'paused' | 'due' | 'over' = 'flowing';

  /** `body` must never change. `onError` is given what `sink` throws in a later turn. */
  constructor(
    private readonly body: Buffer,
    private readonly sink: BodySink,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Sends until it is paused. */
  flow(): void {
    const { body, sink } = this;
    while (this.state === 'flowing') {
      const start = this.sent;
      this.sent = Math.min(body.length, start + SLICE_BYTES);
      sink.data(body, start, this.sent);
      if (this.sent === body.length) this.end();
    }
  }

  pause(): void {
    if (this.state !== 'over') this.state = 'paused';
  }

  /** As a socket does, it sends nothing from within this call. */
  resume(): void {
    if (this.state !== 'paused') return;
    this.state = 'due';
    setImmediate(() => this.proceed());
  }

  cancel(): void {
    this.state = 'over';
  }

  private proceed(): void {
    if (this.state !== 'due') return;
    this.state = 'flowing';
    try {
      this.flow();
    } catch (error) {
      this.onError(error);
    }
  }

  private end(): void {
    if (this.state === 'over') return;
    this.state = 'over';
    this.sink.end(null);
  }
}
