// Writes frames to a socket. Those of one turn leave in one system call.
import type { Socket } from '../../net/socket.js';
import type { WriteStage } from '../../net/write-stage.js';
import {
  END_HEADERS,
  END_STREAM,
  FrameType,
  HEADER_SIZE,
  MAX_FRAME,
  type ErrorCode,
  type Setting,
} from './frames.js';
import { encodedBound, encodeFields } from './hpack-encoder.js';

/** A payload up to this size is copied to the stage, where END_STREAM can still join its frame. */
const STAGE_LIMIT = 2048;
const EMPTY_TABLE = 0x20;

export class FrameWriter {
  /** The peer has changed the size of its table, and must be told that we use none of it. */
  owesTableSize = false;
  private readonly stage: WriteStage;
  /** The last HEADERS or DATA frame: its stream, and where its flags are in which generation of the stage. */
  private lastStream = 0;
  private lastFlagsAt = 0;
  private lastGeneration = -1;

  constructor(private readonly socket: Socket) {
    this.stage = socket.driver.stage;
  }

  /** Returns the size of the block. */
  headers(
    stream: number,
    fields: readonly string[],
    sensitive: readonly string[] | null,
    flags: number,
  ): number {
    const bound = encodedBound(fields);
    if (bound > MAX_FRAME) return this.largeHeaders(stream, fields, sensitive, flags);
    const { stage } = this;
    const start = stage.reserve(this.socket, HEADER_SIZE + bound) + HEADER_SIZE;
    const length = this.encode(stage.buffer, start, fields, sensitive) - start;
    this.remember(
      stream,
      this.begin(FrameType.Headers, flags | END_HEADERS, stream, length, length),
    );
    return length;
  }

  data(stream: number, buffer: Buffer, start: number, end: number): void {
    const length = end - start;
    if (length > STAGE_LIMIT) return this.large(FrameType.Data, 0, stream, buffer, start, end);
    const at = this.begin(FrameType.Data, 0, stream, length, length);
    const target = this.stage.buffer;
    if (length > 96) buffer.copy(target, at, start, end);
    else for (let i = 0; i < length; i++) target[at + i] = buffer[start + i];
    this.remember(stream, at);
  }

  endStream(stream: number): void {
    if (stream === this.lastStream && this.lastGeneration === this.stage.generation)
      this.stage.buffer[this.lastFlagsAt] |= END_STREAM;
    else this.begin(FrameType.Data, END_STREAM, stream, 0, 0);
  }

  reset(stream: number, code: ErrorCode): void {
    this.stage.buffer.writeUInt32BE(code, this.begin(FrameType.Reset, 0, stream, 4, 4));
  }

  windowUpdate(stream: number, increment: number): void {
    this.stage.buffer.writeUInt32BE(increment, this.begin(FrameType.WindowUpdate, 0, stream, 4, 4));
  }

  settings(flags: number, values: readonly (readonly [Setting, number])[]): void {
    const { buffer } = this.stage;
    let at = this.begin(FrameType.Settings, flags, 0, values.length * 6, values.length * 6);
    for (const [setting, value] of values)
      at = buffer.writeUInt32BE(value, buffer.writeUInt16BE(setting, at));
  }

  ping(flags: number, payload: Buffer, start: number): void {
    payload.copy(this.stage.buffer, this.begin(FrameType.Ping, flags, 0, 8, 8), start, start + 8);
  }

  goAway(lastStream: number, code: ErrorCode, detail: string): void {
    const { buffer } = this.stage;
    const at = this.begin(FrameType.GoAway, 0, 0, 8 + detail.length, 8 + detail.length);
    buffer.write(
      detail,
      buffer.writeUInt32BE(code, buffer.writeUInt32BE(lastStream, at)),
      'latin1',
    );
  }

  flush(): void {
    this.stage.flush();
  }

  private encode(
    buffer: Buffer,
    start: number,
    fields: readonly string[],
    sensitive: readonly string[] | null,
  ): number {
    if (!this.owesTableSize) return encodeFields(buffer, start, fields, sensitive);
    this.owesTableSize = false;
    buffer[start] = EMPTY_TABLE;
    return encodeFields(buffer, start + 1, fields, sensitive);
  }

  private largeHeaders(
    stream: number,
    fields: readonly string[],
    sensitive: readonly string[] | null,
    flags: number,
  ): number {
    const block = Buffer.allocUnsafe(encodedBound(fields));
    const size = this.encode(block, 0, fields, sensitive);
    for (let start = 0; start < size; start += MAX_FRAME) {
      const end = Math.min(start + MAX_FRAME, size);
      const type = start === 0 ? FrameType.Headers : FrameType.Continuation;
      this.large(
        type,
        (start === 0 ? flags : 0) | (end === size ? END_HEADERS : 0),
        stream,
        block,
        start,
        end,
      );
    }
    return size;
  }

  private large(
    type: FrameType,
    flags: number,
    stream: number,
    buffer: Buffer,
    start: number,
    end: number,
  ): void {
    this.begin(type, flags, stream, end - start, 0);
    this.stage.flush();
    this.socket.write(buffer, start, end);
  }

  /** Writes a frame's header, and takes `room` more bytes of the stage. Returns where they start. */
  private begin(
    type: FrameType,
    flags: number,
    stream: number,
    length: number,
    room: number,
  ): number {
    const { stage } = this;
    const { buffer } = stage;
    const at = stage.reserve(this.socket, HEADER_SIZE + room);
    buffer[at] = length >> 16;
    buffer[at + 1] = length >> 8;
    buffer[at + 2] = length;
    buffer[at + 3] = type;
    buffer[at + 4] = flags;
    buffer[at + 5] = stream >> 24;
    buffer[at + 6] = stream >> 16;
    buffer[at + 7] = stream >> 8;
    buffer[at + 8] = stream;
    stage.used = at + HEADER_SIZE + room;
    return at + HEADER_SIZE;
  }

  private remember(stream: number, payloadAt: number): void {
    this.lastStream = stream;
    this.lastFlagsAt = payloadAt - 5;
    this.lastGeneration = this.stage.generation;
  }
}
