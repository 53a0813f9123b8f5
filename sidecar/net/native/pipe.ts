// Moves bytes from socket to socket inside the kernel, through one pipe that is empty between reads.
//
// The reader is given IN_PIPE in place of a buffer, and passes that on as it would any bytes, so
// counting and framing stay where they are. What the receiving socket cannot take at once is copied out.
import { ByteQueue, type BufferPool } from '../byte-queue.js';
import type { Tallies } from '../tallies.js';
import type { Loop } from './addon.js';

export const IN_PIPE = Buffer.alloc(0);
/** Below this a copy is cheaper than the second system call. */
export const SPLICE_THRESHOLD = 16 * 1024;
const MAX_SPLICE = 256 * 1024;

export class Pipe {
  private length = 0;

  constructor(
    private readonly loop: Loop,
    private readonly buffers: BufferPool,
    private readonly tallies: Tallies,
  ) {}

  /** Returns the count, or a negative errno. */
  fill(fd: number, most: number): number {
    const size = this.loop.fillPipe(fd, Math.min(most, MAX_SPLICE));
    this.length = Math.max(size, 0);
    return size;
  }

  /** As `fill`. */
  send(fd: number, size: number): number {
    const sent = this.loop.sendPipe(fd, size);
    if (sent <= 0) return sent;
    this.length -= sent;
    this.tallies.splicedBytes += sent;
    return sent;
  }

  copyTo(queue: ByteQueue, size: number): void {
    queue.reserve(size);
    if (this.loop.readPipe(queue.buffer, queue.end, queue.end + size) !== size)
      throw new Error('the pipe has lost bytes');
    queue.end += size;
    this.length -= size;
  }

  /** Drops what nobody has taken, which must never reach the next stream. */
  clear(): void {
    if (this.length === 0) return;
    const waste = new ByteQueue(this.buffers);
    this.copyTo(waste, this.length);
    waste.release();
  }
}
