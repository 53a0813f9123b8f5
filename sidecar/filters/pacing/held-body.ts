// Payload that a filter passes on later than it came. The sender is stopped meanwhile, so it keeps one read at most.
import type { Headers } from '../../http/headers.js';
import type { BodySink } from '../../http/mux.js';
import type { Direction } from '../../rules/context.js';
import type { FilterStream } from '../../stream/filter.js';

export class HeldBody {
  /** Bytes that wait. */
  length = 0;
  private pieces: Buffer[] = [];
  private ending: { trailers: Headers | null } | null = null;

  constructor(
    private readonly stream: FilterStream,
    private readonly direction: Direction,
    private readonly next: BodySink,
  ) {}

  keep(buffer: Buffer, start: number, end: number): void {
    if (start === end) return;
    if (this.length === 0) this.stream.holdPayload(this.direction);
    this.pieces.push(Buffer.from(buffer.subarray(start, end)));
    this.length += end - start;
  }

  /** The end goes on once nothing waits. */
  end(trailers: Headers | null): void {
    if (this.length === 0) this.next.end(trailers);
    else this.ending = { trailers };
  }

  /** Passes on from one to `length` bytes. */
  pass(count: number): void {
    const all = this.pieces.length === 1 ? this.pieces[0] : Buffer.concat(this.pieces);
    const emptied = count === all.length;
    this.pieces = emptied ? [] : [all.subarray(count)];
    this.length -= count;
    this.stream.guard(() => this.next.data(all, 0, count));
    if (!emptied) return;
    const { ending } = this;
    this.stream.guard(() => this.stream.releasePayload(this.direction));
    if (ending !== null) this.stream.guard(() => this.next.end(ending.trailers));
  }
}
