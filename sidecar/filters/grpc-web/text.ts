// The base64 form of gRPC-Web's bodies. Neither direction holds more than three bytes.
import type { BodySink } from '../../http/mux.js';

const PREFIX_BYTES = 5;
const PADDED_PIECE = /^[A-Za-z\d+/]*={0,2}$/;
const AFTER_PADDING = /(?<==)(?!=)/;

function pass(sink: BodySink, bytes: Buffer): void {
  if (bytes.length > 0) sink.data(bytes, 0, bytes.length);
}

/** A client may pad each piece that it sends. After `onFault` nothing more is passed on. */
export function decoding(next: BodySink, onFault: () => void): BodySink {
  let rest = '';
  return {
    data(buffer, start, end) {
      const text = rest + buffer.toString('latin1', start, end);
      const whole = text.length - (text.length % 4);
      rest = text.slice(whole);
      const pieces = text.slice(0, whole).split(AFTER_PADDING);
      if (pieces.some((piece) => piece.length % 4 !== 0 || !PADDED_PIECE.test(piece)))
        return onFault();
      pass(next, Buffer.concat(pieces.map((piece) => Buffer.from(piece, 'base64'))));
    },
    end: (trailers) => (rest === '' ? next.end(trailers) : onFault()),
  };
}

/** Pads at the end of each gRPC message, so that a client can read it before the next one comes. */
export class Encoder implements BodySink {
  /** What does not fill a group of three yet. */
  private rest = Buffer.alloc(0);
  private prefixLeft = PREFIX_BYTES;
  /** Of the message's payload. It is complete only once the prefix is. */
  private payloadLeft = 0;

  constructor(private readonly next: BodySink) {}

  data(buffer: Buffer, start: number, end: number): void {
    let text = '';
    for (let from = start; from < end;) {
      const to = this.advance(buffer, from, end);
      const isWhole = this.prefixLeft === 0 && this.payloadLeft === 0;
      text += this.encode(buffer.subarray(from, to), isWhole);
      if (isWhole) this.prefixLeft = PREFIX_BYTES;
      from = to;
    }
    pass(this.next, Buffer.from(text, 'latin1'));
  }

  end(): void {
    pass(this.next, Buffer.from(this.rest.toString('base64')));
    this.next.end(null);
  }

  /** Returns where the current message ends, or else `end`. */
  private advance(buffer: Buffer, start: number, end: number): number {
    let at = start;
    for (; this.prefixLeft > 0 && at < end; at++) {
      // The first byte of the prefix has flags, and the others the length.
      if (this.prefixLeft-- < PREFIX_BYTES) this.payloadLeft = this.payloadLeft * 256 + buffer[at];
    }
    const taken = Math.min(this.payloadLeft, end - at);
    this.payloadLeft -= taken;
    return at + taken;
  }

  private encode(bytes: Buffer, pads: boolean): string {
    const all = Buffer.concat([this.rest, bytes]);
    const length = pads ? all.length : all.length - (all.length % 3);
    this.rest = Buffer.from(all.subarray(length));
    return all.toString('base64', 0, length);
  }
}
