// Cuts bytes into frames, checks the form of each, and joins the frames of a header block.
import { ByteQueue, type BufferPool } from '../../net/byte-queue.js';
import {
  ACK,
  ConnectionError,
  END_HEADERS,
  END_STREAM,
  ErrorCode,
  FrameType,
  HAS_PRIORITY,
  HEADER_SIZE,
  MAX_FRAME,
  PADDED,
  protocolError,
  read31,
} from './frames.js';

/** Bytes are borrowed. Any of these may throw a ConnectionError. */
export interface FrameHandler {
  /** False stops the reading. */
  readonly alive: boolean;
  /** The most that an encoded header block may have. */
  readonly maxBlockBytes: number;
  /** `size` is what counts against the windows, padding included. */
  onDataFrame(
    stream: number,
    ends: boolean,
    buffer: Buffer,
    start: number,
    end: number,
    size: number,
  ): void;
  /** `valid` is false for a stream that depends on itself; its block must still be decoded. */
  onHeaderBlock(
    stream: number,
    ends: boolean,
    buffer: Buffer,
    start: number,
    end: number,
    valid: boolean,
  ): void;
  onReset(stream: number, code: number): void;
  onSettings(buffer: Buffer, start: number, end: number): void;
  onPing(acknowledges: boolean, buffer: Buffer, start: number): void;
  onGoAway(lastStream: number, code: number): void;
  onWindowUpdate(stream: number, increment: number): void;
  onStreamError(stream: number, code: ErrorCode, detail: string): void;
  /** A frame that is valid, and has made us work for nothing. */
  onWaste(): void;
}

/** An honest sender fills a frame before it goes on in another. */
const TINY_FRAGMENT = 1024;

function need(holds: boolean, type: FrameType): void {
  if (!holds)
    throw new ConnectionError(
      ErrorCode.FRAME_SIZE_ERROR,
      `a ${FrameType[type]} frame of the wrong size`,
    );
}

/** The size of the whole frame whose header is there. */
function frameSize(buffer: Buffer, at: number): number {
  const length = (buffer[at] << 16) | (buffer[at + 1] << 8) | buffer[at + 2];
  if (length > MAX_FRAME)
    throw new ConnectionError(ErrorCode.FRAME_SIZE_ERROR, 'a frame that is too large');
  return HEADER_SIZE + length;
}

interface OpenBlock {
  readonly stream: number;
  readonly ends: boolean;
  readonly valid: boolean;
  readonly bytes: ByteQueue;
}

export class FrameReader {
  /** The start of one frame. */
  private partial: ByteQueue | null = null;
  private block: OpenBlock | null = null;
  private first = true;

  constructor(
    private readonly handler: FrameHandler,
    private readonly pool: BufferPool,
  ) {}

  read(buffer: Buffer, start: number, end: number): void {
    let at = this.partial === null ? start : this.complete(this.partial, buffer, start, end);
    while (at < end && this.handler.alive) {
      const next = end - at < HEADER_SIZE ? Infinity : at + frameSize(buffer, at);
      if (next > end) return (this.partial = new ByteQueue(this.pool)).append(buffer, at, end);
      this.dispatch(buffer, at, next);
      at = next;
    }
  }

  private complete(partial: ByteQueue, buffer: Buffer, start: number, end: number): number {
    const headerEnd = Math.min(end, start + Math.max(0, HEADER_SIZE - partial.length));
    partial.append(buffer, start, headerEnd);
    if (partial.length < HEADER_SIZE) return end;
    const next = headerEnd + frameSize(partial.buffer, 0) - partial.length;
    partial.append(buffer, headerEnd, Math.min(next, end));
    if (next > end) return end;
    this.partial = null;
    this.dispatch(partial.buffer, 0, partial.end);
    partial.release();
    return next;
  }

  private dispatch(buffer: Buffer, at: number, end: number): void {
    const type: FrameType = buffer[at + 3];
    const flags = buffer[at + 4];
    const stream = read31(buffer, at + 5);
    const start = at + HEADER_SIZE;
    if (this.first && (type !== FrameType.Settings || (flags & ACK) !== 0))
      throw protocolError('the first frame is not SETTINGS');
    this.first = false;
    if (this.block !== null) {
      if (type !== FrameType.Continuation || stream !== this.block.stream)
        throw protocolError('a header block was interrupted');
      return this.continueBlock(this.block, flags, buffer, start, end);
    }
    if (type > FrameType.Headers) return this.control(type, flags, stream, buffer, start, end);
    if (stream === 0) throw protocolError('a message on stream 0');

    const padded = (flags & PADDED) !== 0;
    const prioritised = type === FrameType.Headers && (flags & HAS_PRIORITY) !== 0;
    const from = start + (padded ? 1 : 0) + (prioritised ? 5 : 0);
    need(from <= end, type);
    const to = end - (padded ? buffer[start] : 0);
    if (to < from) throw protocolError('more padding than frame');
    const ends = (flags & END_STREAM) !== 0;
    if (type === FrameType.Data)
      return this.handler.onDataFrame(stream, ends, buffer, from, to, end - start);
    const valid = !prioritised || read31(buffer, from - 5) !== stream;
    if ((flags & END_HEADERS) !== 0)
      return this.handler.onHeaderBlock(stream, ends, buffer, from, to, valid);
    this.block = { stream, ends, valid, bytes: new ByteQueue(this.pool) };
    this.continueBlock(this.block, flags, buffer, from, to);
  }

  private continueBlock(
    { stream, ends, valid, bytes }: OpenBlock,
    flags: number,
    buffer: Buffer,
    start: number,
    end: number,
  ): void {
    bytes.append(buffer, start, end);
    if (bytes.length > this.handler.maxBlockBytes)
      throw new ConnectionError(ErrorCode.ENHANCE_YOUR_CALM, 'a header block that is too large');
    if ((flags & END_HEADERS) === 0) {
      if (end - start < TINY_FRAGMENT) this.handler.onWaste();
      return;
    }
    this.block = null;
    this.handler.onHeaderBlock(stream, ends, bytes.buffer, 0, bytes.end, valid);
    bytes.release();
  }

  private control(
    type: FrameType,
    flags: number,
    stream: number,
    buffer: Buffer,
    start: number,
    end: number,
  ): void {
    const { handler } = this;
    const length = end - start;
    const forConnection =
      type === FrameType.Settings || type === FrameType.Ping || type === FrameType.GoAway;
    const forStream = type === FrameType.Priority || type === FrameType.Reset;
    if (stream === 0 ? forStream : forConnection)
      throw protocolError(`a ${FrameType[type]} frame on the wrong stream`);
    switch (type) {
      case FrameType.WindowUpdate:
        need(length === 4, type);
        return handler.onWindowUpdate(stream, read31(buffer, start));
      case FrameType.Reset:
        need(length === 4, type);
        return handler.onReset(stream, buffer.readUInt32BE(start));
      case FrameType.Settings:
        need((flags & ACK) === 0 ? length % 6 === 0 : length === 0, type);
        return (flags & ACK) === 0 ? handler.onSettings(buffer, start, end) : handler.onWaste();
      case FrameType.Ping:
        need(length === 8, type);
        return handler.onPing((flags & ACK) !== 0, buffer, start);
      case FrameType.GoAway:
        need(length >= 8, type);
        return handler.onGoAway(read31(buffer, start), buffer.readUInt32BE(start + 4));
      case FrameType.Priority:
        if (length !== 5)
          return handler.onStreamError(
            stream,
            ErrorCode.FRAME_SIZE_ERROR,
            'a PRIORITY frame of the wrong size',
          );
        if (read31(buffer, start) === stream)
          return handler.onStreamError(
            stream,
            ErrorCode.PROTOCOL_ERROR,
            'a stream that depends on itself',
          );
        return handler.onWaste();
      case FrameType.PushPromise:
      case FrameType.Continuation:
        throw protocolError(`an unexpected ${FrameType[type]} frame`);
      default:
        return handler.onWaste();
    }
  }
}
