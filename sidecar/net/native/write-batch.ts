// The writes of one turn, laid out in the memory that the addon shares.
//
// A segment is five integers: fd, start, end, next and result. Each socket has one chain of them,
// sent by one system call. Only a chain's first segment has the fd, and gets the result.
import type { ByteQueue } from '../byte-queue.js';
import { writeLatin1 } from '../latin1.js';

const FD = 0;
const START = 1;
const END = 2;
const NEXT = 3;
const RESULT = 4;
const SEGMENT_SIZE = 5;
const MAX_SEGMENTS = 4096;

export const READ_SIZE = 1024 * 1024;
const WRITE_SIZE = 512 * 1024;
/** Received bytes are sent from where they lie, unless they are so few that a copy is cheaper. */
const COPY_LIMIT = 1024;

export const NO_SEGMENT = -1;

/** A socket's place in the batch. */
export interface Chain {
  readonly fd: number;
  first: number;
  last: number;
}

export class WriteBatch {
  /** Reads come first, then copies of writes. Pages that are never touched cost no memory. */
  readonly arena = Buffer.allocUnsafeSlow(READ_SIZE + WRITE_SIZE);
  readonly segments = new Int32Array(MAX_SEGMENTS * SEGMENT_SIZE);
  count = 0;
  private used = READ_SIZE;

  /** Returns false, having done nothing, when the batch is full. */
  addText(chain: Chain, latin1: string): boolean {
    if (!this.fits(latin1.length)) return false;
    writeLatin1(this.arena, this.used, latin1);
    this.link(chain, this.used, (this.used += latin1.length));
    return true;
  }

  /** As `addText`. */
  addBytes(chain: Chain, buffer: Buffer, start: number, end: number): boolean {
    const size = end - start;
    const received = buffer === this.arena;
    if (received && size > COPY_LIMIT && this.fits(0)) {
      this.link(chain, start, end);
      return true;
    }
    if (!this.fits(size)) return false;
    if (received) this.arena.copyWithin(this.used, start, end);
    else buffer.copy(this.arena, this.used, start, end);
    this.link(chain, this.used, (this.used += size));
    return true;
  }

  /** After a flush: how many bytes of the chain were sent, or a negative errno. */
  result(chain: Chain): number {
    return this.segments[chain.first + RESULT];
  }

  /** Appends all but the first `skip` bytes of the chain to `queue`. */
  copyRest(chain: Chain, skip: number, queue: ByteQueue): void {
    const segments = this.segments;
    for (let at = chain.first; at >= 0; at = segments[at + NEXT] * SEGMENT_SIZE) {
      const start = segments[at + START];
      const end = segments[at + END];
      if (start + skip < end) queue.append(this.arena, start + skip, end);
      skip = Math.max(0, skip - (end - start));
    }
  }

  drop(chain: Chain): void {
    if (chain.first !== NO_SEGMENT) this.segments[chain.first + FD] = -1;
    chain.first = chain.last = NO_SEGMENT;
  }

  clear(): void {
    this.count = 0;
    this.used = READ_SIZE;
  }

  private fits(size: number): boolean {
    return this.count < MAX_SEGMENTS && this.used + size <= this.arena.length;
  }

  private link(chain: Chain, start: number, end: number): void {
    const segments = this.segments;
    const last = chain.last;
    if (last !== NO_SEGMENT && segments[last + END] === start) {
      segments[last + END] = end;
      return;
    }
    const at = this.count * SEGMENT_SIZE;
    if (last === NO_SEGMENT) chain.first = at;
    else segments[last + NEXT] = this.count;
    segments[at + FD] = last === NO_SEGMENT ? chain.fd : -1;
    segments[at + START] = start;
    segments[at + END] = end;
    segments[at + NEXT] = -1;
    chain.last = at;
    this.count++;
  }
}
