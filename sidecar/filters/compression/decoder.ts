// Decodes one body in Node's thread pool, and gives up on one that inflates too far.
import type { Transform } from 'node:stream';
import { createBrotliDecompress, createGunzip } from 'node:zlib';
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { BodySink } from '../../http/mux.js';
import type { Direction } from '../../rules/context.js';
import type { FilterStream } from '../../stream/filter.js';

export const DECODERS = { gzip: createGunzip, brotli: createBrotliDecompress };

/** So that a short body may have any ratio. */
const FIRST_ALLOWANCE = 64 * 1024;
/** What earlier bytes have left unused counts up to this, since all that one read inflates to may wait in memory. */
const MAX_SAVED_ALLOWANCE = 16 * 1024 * 1024;

export interface DecoderSettings {
  readonly coding: keyof typeof DECODERS;
  readonly maxRatio: number;
  readonly events: { malformed: number; too_large: number };
}

/** The sender is held while anything is being decoded. */
export class Decoder implements BodySink {
  private readonly engine: Transform;
  private allowance = FIRST_ALLOWANCE;
  private writes = 0;
  private isEmpty = true;
  private isDecoded = false;
  private ending: { trailers: Headers | null } | null = null;

  constructor(
    private readonly stream: FilterStream,
    private readonly direction: Direction,
    private readonly settings: DecoderSettings,
    private readonly next: BodySink,
  ) {
    this.engine = DECODERS[settings.coding]();
    this.engine.on('data', (bytes: Buffer) => stream.guard(() => this.emit(bytes)));
    this.engine.on('error', () => stream.guard(() => this.refuse('malformed')));
    this.engine.on('end', () => stream.guard(() => this.onDecoded()));
  }

  data(buffer: Buffer, start: number, end: number): void {
    if (start === end || this.isDecoded) return;
    if (this.writes++ === 0) {
      this.allowance = Math.min(this.allowance, MAX_SAVED_ALLOWANCE);
      this.stream.holdPayload(this.direction);
    }
    this.isEmpty = false;
    this.allowance += this.settings.maxRatio * (end - start);
    this.engine.write(Buffer.from(buffer.subarray(start, end)), () => this.onWritten());
  }

  end(trailers: Headers | null): void {
    this.ending = { trailers };
    if (this.isDecoded || this.isEmpty) this.next.end(trailers);
    else this.engine.end();
  }

  close(): void {
    this.engine.destroy();
  }

  private onWritten(): void {
    if (this.isDecoded || --this.writes > 0) return;
    this.stream.guard(() => this.stream.releasePayload(this.direction));
  }

  /** The coding may end before the body does. What follows it is dropped. */
  private onDecoded(): void {
    this.isDecoded = true;
    if (this.writes > 0) this.stream.releasePayload(this.direction);
    if (this.ending !== null) this.next.end(this.ending.trailers);
  }

  private emit(bytes: Buffer): void {
    this.allowance -= bytes.length;
    if (this.allowance < 0) this.refuse('too_large');
    else this.next.data(bytes, 0, bytes.length);
  }

  private refuse(fault: 'malformed' | 'too_large'): void {
    const { coding, maxRatio, events } = this.settings;
    const isMalformed = fault === 'malformed';
    const why = isMalformed
      ? `its body is not whole ${coding}`
      : `its body inflates more than ${maxRatio} times`;
    events[fault]++;
    this.close();
    if (this.direction === 'response') this.stream.fail(new Failure('bad_response', why));
    else this.stream.fail(new Failure('bad_request', why, 'answered', isMalformed ? 400 : 413));
  }
}
