// Bytes that wait their turn, in one contiguous buffer that is recycled when they are gone.

const SMALLEST_BITS = 10;
const LARGEST_BITS = 18;
const SPARES_PER_SIZE = 8;
const EMPTY = Buffer.alloc(0);

/** Keeps a few spare buffers of each size, so that a slow transfer makes no garbage. */
export class BufferPool {
  private readonly spares: Buffer[][] = Array.from({ length: LARGEST_BITS + 1 }, () => []);

  take(size: number): Buffer {
    const bits = Math.max(SMALLEST_BITS, 32 - Math.clz32(size - 1));
    const spare = bits <= LARGEST_BITS ? this.spares[bits].pop() : undefined;
    return spare ?? Buffer.allocUnsafeSlow(2 ** bits);
  }

  give(buffer: Buffer): void {
    const bits = 31 - Math.clz32(buffer.length);
    if (bits < SMALLEST_BITS || bits > LARGEST_BITS) return;
    if (this.spares[bits].length < SPARES_PER_SIZE) this.spares[bits].push(buffer);
  }
}

/** It has no limit of its own: each user states one. */
export class ByteQueue {
  buffer: Buffer = EMPTY;
  start = 0;
  end = 0;

  constructor(private readonly pool: BufferPool) {}

  get length(): number {
    return this.end - this.start;
  }

  append(source: Buffer, start: number, end: number): void {
    this.reserve(end - start);
    this.end += source.copy(this.buffer, this.end, start, end);
  }

  appendText(latin1: string): void {
    this.reserve(latin1.length);
    this.end += this.buffer.write(latin1, this.end, 'latin1');
  }

  /** Empties it. Nobody may still be reading the buffer. */
  release(): void {
    this.pool.give(this.buffer);
    this.buffer = EMPTY;
    this.start = this.end = 0;
  }

  /** Makes room for that many bytes after `end`. */
  reserve(size: number): void {
    if (this.end + size <= this.buffer.length) return;
    const length = this.length;
    const larger = this.pool.take(length + size);
    this.buffer.copy(larger, 0, this.start, this.end);
    this.release();
    this.buffer = larger;
    this.end = length;
  }
}
