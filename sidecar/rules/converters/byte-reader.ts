// A cursor over untrusted bytes. A read past the end marks it failed, and gives zero or nothing.

export class ByteReader {
  failed = false;
  private at = 0;

  constructor(private readonly bytes: Buffer) {}

  get hasMore(): boolean {
    return !this.failed && this.at < this.bytes.length;
  }

  take(count: number): Buffer {
    if (count > this.bytes.length - this.at) this.failed = true;
    const start = this.at;
    if (!this.failed) this.at += count;
    return this.bytes.subarray(start, this.at);
  }

  /** Big-endian, of at most 6 bytes. */
  unsigned(size: number): number {
    const bytes = this.take(size);
    return this.failed ? 0 : bytes.readUIntBE(0, size);
  }

  /** The bytes of a base-128 number, in which all but the last have their top bit set. */
  takeVarint(longest: number): Buffer {
    let size = 1;
    while (size <= longest && this.bytes[this.at + size - 1] >= 0x80) size++;
    if (size > longest) this.failed = true;
    return this.take(size);
  }

  /** Exact below 2^53, which is enough for lengths and tags. */
  varint(longest: number): number {
    return this.takeVarint(longest).reduceRight((value, byte) => value * 128 + (byte & 0x7f), 0);
  }
}
