// The peers protocol's message frames, and its numbers, which are SPOP's too.

export enum MessageClass {
  Control = 0,
  Error = 1,
  Table = 10,
  Reserved = 255,
}

export enum Control {
  ResyncRequest,
  ResyncFinished,
  ResyncPartial,
  ResyncConfirm,
  Heartbeat,
}

export enum Fault {
  Protocol,
  SizeLimit,
}

/** As HAProxy sends them. Its description of version 2.1 gives 133 for an ack, and omits timed updates. */
export enum TableMessage {
  Update = 128,
  NextUpdate,
  Definition,
  Switch,
  Ack,
  TimedUpdate,
  NextTimedUpdate,
}

export const MAX_MESSAGE = 65_536;
/** Types from here on have a length and a body. */
const WITH_BODY = 128;
const MAX_NUMBER_BYTES = 10;
const EMPTY = Buffer.alloc(0);

export class WireError extends Error {
  constructor(
    message: string,
    readonly fault = Fault.Protocol,
  ) {
    super(message);
  }
}

/** Throws a WireError at a read past the end. */
export class Reader {
  constructor(
    private readonly bytes: Buffer,
    public at = 0,
    private readonly end = bytes.length,
  ) {}

  get left(): number {
    return this.end - this.at;
  }

  /** Whether all of the next number is there, or enough to tell that it is too long. */
  get hasNumber(): boolean {
    for (let at = this.at; at < this.end; at++)
      if (this.bytes[at] < (at === this.at ? 0xf0 : 0x80)) return true;
    return this.left >= MAX_NUMBER_BYTES;
  }

  byte(): number {
    return this.bytes[this.skip(1)];
  }

  int32(): number {
    return this.bytes.readInt32BE(this.skip(4));
  }

  /** Exact below 2 ** 53. */
  number(): number {
    let value = this.byte();
    if (value < 0xf0) return value;
    for (let count = 1, scale = 16; count < MAX_NUMBER_BYTES; count++, scale *= 128) {
      const byte = this.byte();
      value += byte * scale;
      if (byte < 0x80) return value;
    }
    throw new WireError('a number is too long');
  }

  /** The low 32 bits of a number, exact however large it is. */
  bits(): number {
    const start = this.at;
    this.number();
    let value = this.bytes[start];
    for (let at = start + 1, shift = 4; at < this.at && shift < 32; at++, shift += 7)
      value += this.bytes[at] << shift;
    return value >>> 0;
  }

  /** A number as a signed one of 64 bits. */
  long(): bigint {
    const start = this.at;
    this.number();
    let value = BigInt(this.bytes[start]);
    for (let at = start + 1, shift = 4n; at < this.at; at++, shift += 7n)
      value += BigInt(this.bytes[at]) << shift;
    return BigInt.asIntN(64, value);
  }

  /** A text after its length. */
  counted(): string {
    return this.text(this.number());
  }

  text(length: number): string {
    return this.bytes.toString('latin1', this.skip(length), this.at);
  }

  /** What follows a length. */
  part(): Reader {
    const length = this.number();
    return new Reader(this.bytes, this.skip(length), this.at);
  }

  private skip(length: number): number {
    if (length > this.left) throw new WireError('a message is cut short');
    this.at += length;
    return this.at - length;
  }
}

/** Gathers messages for one write. */
export class Writer {
  bytes = EMPTY;
  length = 0;

  byte(value: number): void {
    this.reserve(1);
    this.bytes[this.length++] = value;
  }

  int32(value: number): void {
    this.reserve(4);
    this.length = this.bytes.writeInt32BE(value | 0, this.length);
  }

  number(value: number): void {
    let rest = value > 0 ? Math.min(Math.round(value), 2 ** 63) : 0;
    if (rest < 0xf0) return this.byte(rest);
    this.byte(0xf0 | (rest % 16));
    for (rest = Math.floor((rest - 0xf0) / 16); rest >= 0x80; rest = Math.floor(rest / 128) - 1)
      this.byte(0x80 | (rest % 128));
    this.byte(rest);
  }

  /** A negative number goes as its 64 bits. */
  long(value: bigint): void {
    let rest = BigInt.asUintN(64, value);
    if (rest < 0xf0n) return this.byte(Number(rest));
    this.byte(0xf0 | Number(rest % 16n));
    for (rest = (rest - 0xf0n) / 16n; rest >= 0x80n; rest = rest / 128n - 1n)
      this.byte(0x80 | Number(rest % 128n));
    this.byte(Number(rest));
  }

  counted(latin1: string): void {
    this.number(latin1.length);
    this.text(latin1);
  }

  text(latin1: string): void {
    this.reserve(latin1.length);
    this.length += this.bytes.write(latin1, this.length, 'latin1');
  }

  signal(kind: MessageClass, type: Control | Fault): void {
    this.byte(kind);
    this.byte(type);
  }

  /** Give the result to `endPart` once the body is written. */
  beginMessage(type: TableMessage): number {
    this.byte(MessageClass.Table);
    this.byte(type);
    return this.beginPart();
  }

  /** Leaves room for a length of one byte, which is the usual case. */
  beginPart(): number {
    this.byte(0);
    return this.length;
  }

  endPart(start: number): void {
    const size = this.length - start;
    if (size < 0xf0) return void (this.bytes[start - 1] = size);
    const body = this.bytes.toString('latin1', start, this.length);
    this.length = start - 1;
    this.number(size);
    this.text(body);
  }

  private reserve(size: number): void {
    if (this.length + size <= this.bytes.length) return;
    const larger = Buffer.allocUnsafeSlow(2 * (this.length + size) + 256);
    this.bytes.copy(larger, 0, 0, this.length);
    this.bytes = larger;
  }
}

/** Cuts a connection's bytes into messages. It keeps at most one, unfinished. */
export class Framer {
  private pending = EMPTY;

  /** The body is borrowed until `deliver` returns. */
  constructor(private readonly deliver: (kind: MessageClass, type: number, body: Reader) => void) {}

  feed(chunk: Buffer): void {
    const bytes = this.pending.length === 0 ? chunk : Buffer.concat([this.pending, chunk]);
    const reader = new Reader(bytes);
    let done = 0;
    while (this.next(reader)) done = reader.at;
    this.pending = done === bytes.length ? EMPTY : Buffer.from(bytes.subarray(done));
  }

  private next(reader: Reader): boolean {
    if (reader.left < 2) return false;
    const kind: MessageClass = reader.byte();
    const type = reader.byte();
    if (kind === MessageClass.Reserved) throw new WireError('a message is of the reserved class');
    if (type < WITH_BODY) {
      this.deliver(kind, type, new Reader(EMPTY));
      return true;
    }
    if (!reader.hasNumber) return false;
    const { at } = reader;
    const length = reader.number();
    if (length > MAX_MESSAGE)
      throw new WireError(`a message has more than ${MAX_MESSAGE} bytes`, Fault.SizeLimit);
    if (length > reader.left) return false;
    reader.at = at;
    this.deliver(kind, type, reader.part());
    return true;
  }
}
