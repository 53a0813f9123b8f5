// IP addresses as bytes, for masking and comparing.
import { isIP, SocketAddress } from 'node:net';

const MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');

function groupBytes(groups: string): number[] {
  return groups.split(':').flatMap((group) => {
    if (group.includes('.')) return group.split('.').map(Number);
    return group === '' ? [] : [parseInt(group, 16) >> 8, parseInt(group, 16) & 0xff];
  });
}

export class Ip {
  private known: Buffer | null;
  private text = '';

  /** 4 or 16 bytes, or an address in its canonical text, which is parsed only if it must be. */
  constructor(value: Buffer | string) {
    this.known = typeof value === 'string' ? null : value;
    if (typeof value === 'string') this.text = value;
  }

  static parse(text: string): Ip | undefined {
    const family = text.includes('%') ? 0 : isIP(text);
    if (family === 0) return undefined;
    return family === 4 ? new Ip(text) : new Ip(new Ip(text).bytes);
  }

  /** The mask of `size` bytes whose first `bits` are set. */
  static mask(bits: number, size: number): Ip {
    const byte = (_: unknown, index: number): number =>
      0xff00 >> Math.max(0, Math.min(8, bits - index * 8));
    return new Ip(Buffer.from(Array.from({ length: size }, byte)));
  }

  get bytes(): Buffer {
    if (this.known === null) {
      const [front, back = []] = this.text.split('::').map(groupBytes);
      const gap = this.text.includes(':') ? 16 - front.length - back.length : 0;
      this.known = Buffer.from([...front, ...new Array<number>(gap).fill(0), ...back]);
    }
    return this.known;
  }

  get isV4(): boolean {
    return this.bytes.length === 4;
  }

  /** Itself, or the IPv4 address that it maps. */
  toV4(): Ip | undefined {
    if (this.isV4) return this;
    return MAPPED_PREFIX.compare(this.bytes, 0, 12) === 0
      ? new Ip(this.bytes.subarray(12))
      : undefined;
  }

  /** The bits of its IPv4 address, signed. Unlike `bytes`, it allocates nothing. */
  toNumber(): number | undefined {
    const { text } = this;
    if (this.known !== null || text.includes(':')) return this.toV4()?.bytes.readInt32BE();
    let number = 0;
    let byte = 0;
    for (let i = 0; i < text.length; i++) {
      const digit = text.charCodeAt(i) - 48;
      if (digit < 0) number = (number | byte) << 8;
      byte = digit < 0 ? 0 : byte * 10 + digit;
    }
    return number | byte;
  }

  toV6(): Ip {
    return this.isV4 ? new Ip(Buffer.concat([MAPPED_PREFIX, this.bytes])) : this;
  }

  /** The mask is of the same family. */
  and(mask: Ip): Ip {
    return new Ip(Buffer.from(this.bytes.map((byte, index) => byte & mask.bytes[index])));
  }

  /** Its bytes under a mask of the same family, as a key for a Set. */
  keyUnder(mask: Ip): number | string {
    return this.isV4
      ? this.bytes.readInt32BE() & mask.bytes.readInt32BE()
      : this.and(mask).bytes.toString('latin1');
  }

  toString(): string {
    if (this.text !== '') return this.text;
    if (this.isV4) return this.bytes.join('.');
    const address = this.bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:');
    return new SocketAddress({ address, family: 'ipv6' }).address;
  }
}
