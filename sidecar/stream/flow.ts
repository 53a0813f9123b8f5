// One direction's payload: passed straight on while it has somewhere to go, and kept while it has not.
import type { Headers } from '../http/headers.js';
import type { BodySink } from '../http/mux.js';
import { ByteQueue, type BufferPool } from '../net/byte-queue.js';
import type { Payload } from '../rules/context.js';

/** Past this much, a waiting flow's source is paused. */
export const FLOW_LIMIT = 64 * 1024;

export const NO_PAYLOAD: Payload = { bytes: Buffer.alloc(0), complete: true };

export class Flow implements BodySink {
  ended = false;
  /** It still has every byte from the start, so it can be opened again. */
  whole = true;
  /** How much it keeps of what it has passed on, so as to be opened again. */
  replayLimit = FLOW_LIMIT;
  /** How much it keeps before its source is paused. */
  limit = FLOW_LIMIT;
  private sink: BodySink | null = null;
  private kept: ByteQueue | null = null;
  private trailers: Headers | null = null;

  constructor(private readonly pool: BufferPool) {}

  /** Its source should stop until it is opened. */
  get full(): boolean {
    return this.sink === null && this.kept !== null && this.kept.length >= this.limit;
  }

  /** It passes what comes to that sink, and keeps none. */
  leadsTo(sink: BodySink): boolean {
    return this.sink === sink && !this.whole;
  }

  /** What it has kept, for rules to look at. */
  get payload(): Payload {
    const { kept } = this;
    const bytes = kept === null ? NO_PAYLOAD.bytes : kept.buffer.subarray(kept.start, kept.end);
    const complete = this.ended || !this.whole || bytes.length >= this.limit;
    return { bytes, complete, trailers: this.trailers };
  }

  data(buffer: Buffer, start: number, end: number): void {
    if (this.sink !== null && (this.kept?.length ?? 0) + end - start > this.replayLimit)
      this.forget();
    if (this.whole) (this.kept ??= new ByteQueue(this.pool)).append(buffer, start, end);
    this.sink?.data(buffer, start, end);
  }

  end(trailers: Headers | null): void {
    this.ended = true;
    this.trailers = trailers;
    this.sink?.end(trailers);
  }

  /** Sends all that there is, and then whatever comes. With `keep`, it stays whole while it can. */
  open(sink: BodySink, keep: boolean): void {
    const kept = this.kept;
    this.sink = sink;
    // The sink may end the stream, and the buffer must not be recycled while it is being read.
    this.kept = null;
    if (kept !== null) sink.data(kept.buffer, kept.start, kept.end);
    this.kept = kept;
    if (!keep) this.forget();
    if (this.ended && this.sink === sink) sink.end(this.trailers);
  }

  /** Puts other bytes in the place of those that wait. */
  replace(bytes: Buffer): void {
    if (this.sink !== null || !this.whole)
      throw new Error('the payload has already been passed on');
    this.kept?.release();
    this.kept = null;
    if (bytes.length > 0) this.data(bytes, 0, bytes.length);
  }

  /** Takes the sink away. What comes next is kept if the flow is whole, and dropped otherwise. */
  close(): void {
    this.sink = null;
  }

  /** It will not be opened again. */
  forget(): void {
    this.whole = false;
    this.kept?.release();
    this.kept = null;
  }
}
