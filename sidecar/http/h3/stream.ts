// What an HTTP/3 stream does on either side: framing a message in each direction, and timing silence.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { ByteQueue } from '../../net/byte-queue.js';
import { Failure } from '../failure.js';
import type { Field } from '../h2/fields.js';
import { appendFields, readTrailers } from '../h2/messages.js';
import type { Headers } from '../headers.js';
import { UNKNOWN_LENGTH } from '../message.js';
import type { HeadLimits } from '../mux.js';
import type { H3Connection } from './connection.js';
import { FrameReader, Treatment, type FrameHandler } from './frame-reader.js';
import {
  codeName,
  ConnectionError,
  ErrorCode,
  FrameType,
  isKnownFrame,
  writeVarint,
} from './frames.js';
import { decodeSection, encodeSection } from './qpack.js';

export type Loss = 'reset' | 'violation' | 'closed';

export enum Input {
  Head,
  Body,
  /** The trailers have come. */
  Over,
}

enum Output {
  Open,
  /** The end follows the queue. */
  Ending,
  Ended,
}

/** With this much in the queue, its source is told to stop. */
const HIGH_WATER = 64 * 1024;
const MAX_FRAME_HEADER = 9;

export abstract class H3Stream implements FrameHandler, TimerOwner {
  bytesSent = 0;
  bytesReceived = 0;
  inputEnded = false;
  /** It is no longer on the connection. */
  gone = false;
  /** It is not read, so QUIC gives the peer no more credit. */
  paused = false;
  protected input = Input.Head;
  /** What its Content-Length still promises, or UNKNOWN_LENGTH. */
  protected due = UNKNOWN_LENGTH;
  /** Its source has been told to stop. */
  protected blocked = false;
  private output = Output.Open;
  private readonly frames = new FrameReader(this);
  /** What QUIC has not taken: HIGH_WATER, and what the source sends before it stops. */
  private readonly queue: ByteQueue;
  private readonly timer: Timer;
  private timeout = Infinity;
  /** A head is held to the end of its read, to learn whether a body follows. Null is one that is too large. */
  private heldHead: readonly Field[] | null | undefined = undefined;
  private trailers: Headers | null = null;

  constructor(
    private readonly connection: H3Connection,
    readonly id: number,
    private readonly limits: HeadLimits,
  ) {
    const { buffers, clock } = connection.socket.driver;
    this.queue = new ByteQueue(buffers);
    this.timer = new Timer(clock, this);
  }

  abstract onTimer(): void;
  /** The peer wants no more of what we send. */
  abstract onStopped(code: number): void;
  /** It moves `input` on, unless the head is an interim one. */
  protected abstract onHead(fields: readonly Field[] | null, ends: boolean): void;
  protected abstract onBody(buffer: Buffer, start: number, end: number): void;
  protected abstract onInputEnd(trailers: Headers | null): void;
  protected abstract onLost(cause: Loss, detail: string, code: number): void;
  protected abstract onBlocked(): void;
  /** QUIC has taken all that there was to send. */
  protected abstract onSent(wasBlocked: boolean): void;

  onTimerException(): void {
    this.connection.onTimerException();
  }

  get outputEnded(): boolean {
    return this.output === Output.Ended;
  }

  get hasOutput(): boolean {
    return !this.gone && (this.queue.length > 0 || this.output === Output.Ending);
  }

  // ---- Sending

  data(buffer: Buffer, start: number, end: number): void {
    if (end > start) this.sendFrame(FrameType.Data, buffer, start, end);
  }

  end(trailers: Headers | null): void {
    if (trailers !== null && trailers.count > 0)
      this.sendFields(appendFields([], trailers, UNKNOWN_LENGTH), trailers);
    if (this.gone || this.output !== Output.Open) return;
    this.output = Output.Ending;
    this.connection.wantsToSend(this);
  }

  /** Gives QUIC what it will take. Returns whether that was anything. */
  pump(): boolean {
    const { queue } = this;
    const ends = this.output === Output.Ending;
    const taken = this.connection.send(
      this.id,
      queue.buffer.subarray(queue.start, queue.end),
      ends,
    );
    if (taken < 0) {
      this.onStopped(ErrorCode.REQUEST_CANCELLED);
      return false;
    }
    queue.start += taken;
    if (taken > 0) this.touch();
    if (queue.length === 0) this.finishSending(ends);
    return taken > 0;
  }

  protected sendFields(list: readonly string[], { sensitive }: Headers): void {
    const section = encodeSection(list, sensitive);
    this.sendFrame(FrameType.Headers, section, 0, section.length);
  }

  /** Empties the queue. With `ends`, whatever else is given to it is dropped. */
  protected finishSending(ends: boolean): void {
    const { blocked } = this;
    this.queue.release();
    if (ends) this.output = Output.Ended;
    this.blocked = false;
    this.onSent(blocked);
  }

  private sendFrame(type: FrameType, buffer: Buffer, start: number, end: number): void {
    const { queue } = this;
    if (this.gone || this.output !== Output.Open) return;
    queue.reserve(MAX_FRAME_HEADER + end - start);
    queue.buffer[queue.end] = type;
    queue.end = writeVarint(queue.buffer, queue.end + 1, end - start);
    queue.append(buffer, start, end);
    this.bytesSent += end - start;
    this.connection.wantsToSend(this);
    if (this.blocked || queue.length < HIGH_WATER || type !== FrameType.Data) return;
    this.blocked = true;
    this.touch();
    this.onBlocked();
  }

  /** Nothing holds back the source of interim responses, so these are dropped instead. */
  protected get isFull(): boolean {
    return this.queue.length >= HIGH_WATER;
  }

  // ---- Receiving

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.touch();
    this.connection.wantsToRead();
  }

  /** Throws a ConnectionError. */
  receive(buffer: Buffer, length: number, ends: boolean): void {
    // Known first, so that a stream which is released meanwhile is not reset for no reason.
    this.inputEnded = ends;
    this.frames.read(buffer, 0, length);
    if (this.gone) return;
    if (ends && this.frames.midway)
      throw new ConnectionError(ErrorCode.FRAME_ERROR, 'a stream ended within a frame');
    this.releaseHead(ends);
    if (!ends || this.gone) return;
    if (this.input === Input.Head)
      this.lose('violation', 'the stream ended before its head', ErrorCode.REQUEST_INCOMPLETE);
    else if (this.due > 0) this.violate('a body shorter than its Content-Length');
    else this.onInputEnd(this.trailers);
  }

  onFrameStart(type: number, length: number): Treatment {
    if (this.gone) return Treatment.Skip;
    if (!isKnownFrame(type) || length === 0) this.connection.onWaste();
    if (!isKnownFrame(type)) return Treatment.Skip;
    this.releaseHead(false);
    if (this.gone) return Treatment.Skip;
    if (type === FrameType.Data && this.input === Input.Body) return Treatment.Pass;
    if (type !== FrameType.Headers || this.input === Input.Over)
      throw new ConnectionError(ErrorCode.FRAME_UNEXPECTED, `frame ${type} is out of place`);
    if (length <= this.limits.maxHeadBytes) return Treatment.Collect;
    this.bytesReceived += length;
    this.takeFields(null);
    return Treatment.Skip;
  }

  onFrame(_: number, payload: Buffer): void {
    if (this.gone) return;
    this.bytesReceived += payload.length;
    this.takeFields(decodeSection(payload, this.limits.maxHeadBytes));
  }

  onPayload(buffer: Buffer, start: number, end: number): void {
    if (this.gone) return;
    this.bytesReceived += end - start;
    if (this.due !== UNKNOWN_LENGTH) {
      if (end - start > this.due) return this.violate('a body longer than its Content-Length');
      this.due -= end - start;
    }
    this.touch();
    this.onBody(buffer, start, end);
  }

  onReset(code: number): void {
    this.inputEnded = true;
    this.lose('reset', `the stream was reset with ${codeName(code)}`, code);
  }

  private takeFields(fields: readonly Field[] | null): void {
    if (this.input === Input.Head) {
      this.heldHead = fields;
      return;
    }
    this.input = Input.Over;
    try {
      this.trailers = readTrailers(fields, true, this.limits);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.violate(error.detail);
    }
  }

  private releaseHead(ends: boolean): void {
    const { heldHead } = this;
    this.heldHead = undefined;
    if (heldHead !== undefined) this.onHead(heldHead, ends);
  }

  // ---- Time, and the end

  setTimeout(milliseconds: number): void {
    this.timeout = milliseconds;
    this.touch();
  }

  /** Silence counts from now. */
  protected touch(): void {
    if (!this.gone) this.timer.start(this.timeout);
  }

  /** Ends it for what the peer has done. */
  lose(cause: Loss, detail: string, code: number): void {
    if (this.gone) return;
    this.leave(cause === 'violation' ? code : ErrorCode.REQUEST_CANCELLED);
    this.onLost(cause, detail, code);
  }

  protected violate(detail: string): void {
    this.lose('violation', detail, ErrorCode.MESSAGE_ERROR);
    this.connection.onWaste();
  }

  /** Leaves the connection, with a reset if either direction is unfinished. */
  protected leave(code: ErrorCode): void {
    if (this.gone) return;
    this.gone = true;
    this.timer.cancel();
    this.queue.release();
    this.connection.remove(this, code);
  }
}
