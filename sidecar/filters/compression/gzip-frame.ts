// Puts gzip's header and trailer (RFC 1952) around raw deflate. Node's own gzip ignores a change of level.
import { crc32 } from 'node:zlib';

/** Deflate, with no flags, no time and an unknown system. */
export const GZIP_HEADER = Buffer.of(0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff);

export class GzipFrame {
  private sum = 0;
  private size = 0;

  count(plain: Buffer): void {
    this.sum = crc32(plain, this.sum);
    this.size = (this.size + plain.length) >>> 0;
  }

  trailer(): Buffer {
    const bytes = Buffer.alloc(8);
    bytes.writeUInt32LE(this.sum, 0);
    bytes.writeUInt32LE(this.size, 4);
    return bytes;
  }
}
