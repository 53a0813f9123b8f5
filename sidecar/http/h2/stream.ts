// What an HTTP/2 stream does on either side: flow control in both directions, and timing silence.
import { ByteQueue } from '../../net/byte-queue.js';
import type { Headers } from '../headers.js';
import { UNKNOWN_LENGTH } from '../message.js';
import type { H2Connection } from './connection.js';
import type { Field } from './fields.js';
import { END_STREAM, ErrorCode, HEADER_SIZE, MAX_FRAME } from './frames.js';
import { appendFields } from './messages.js';

enum Output {
  Open,
  /** The end follows the queue. */
  Ending,
  Ended,
}

/** No window holds back interim responses, so more than this many on a stream are suspect. */
const USUAL_INTERIMS = 8;

export abstract class H2Stream {
  bytesSent = 0;
  bytesReceived = 0;
  /** With which the peer has reset it. */
  resetCode: number | undefined = undefined;
  sendWindow: number;
  /** When its silence will have been too long. */
  deadline = Infinity;
  inputEnded = false;
  /** It is no longer on the connection. */
  gone = false;
  /** What its Content-Length still promises, or UNKNOWN_LENGTH. */
  protected due = UNKNOWN_LENGTH;
  protected paused = false;
  /** Its source has been told to stop. */
  protected blocked = false;
  private output = Output.Open;
  /** What has been received, and not given back to the peer's window. */
  private uncredited = 0;
  private interims = 0;
  private timeout = Infinity;
  /** What the windows had no room for: at most what the source sends before it stops. */
  private queue: ByteQueue | null = null;
  private trailers: Headers | null = null;

  constructor(
    protected readonly connection: H2Connection,
    public id: number,
    private receiveWindow: number,
  ) {
    this.sendWindow = connection.peerStreamWindow;
  }

  /** `fields` is null for a block that is too large. */
  abstract onFields(fields: readonly Field[] | null, ends: boolean): void;
  /** The peer has reset it, broken the protocol, or gone. It is off the connection by now. */
  abstract onLost(cause: 'reset' | 'violation' | 'closed', detail: string, code: number): void;
  abstract onSilence(): void;
  protected abstract onPayload(buffer: Buffer, start: number, end: number): void;
  protected abstract onInputEnd(trailers: Headers | null): void;
  protected abstract onBlocked(): void;
  protected abstract onDrain(): void;

  get carriage(): {
    id: number;
    streams: number;
    mostStreams: number;
    resetCode: number | undefined;
  } {
    const { streamCount: streams, mostStreams } = this.connection;
    return { id: this.id, streams, mostStreams, resetCode: this.resetCode };
  }

  protected get outputEnded(): boolean {
    return this.output === Output.Ended;
  }

  protected get hasQueue(): boolean {
    return this.queue !== null;
  }

  /** Counts an interim response. Returns whether there have been unusually many. */
  protected countInterim(): boolean {
    return ++this.interims > USUAL_INTERIMS;
  }

  // ---- Sending

  data(buffer: Buffer, start: number, end: number): void {
    if (this.gone || this.output !== Output.Open) return;
    const next = this.queue === null ? this.sendWithinWindows(buffer, start, end) : start;
    if (next < end)
      (this.queue ??= new ByteQueue(this.connection.socket.driver.buffers)).append(
        buffer,
        next,
        end,
      );
    this.touch();
    if (this.blocked || (this.queue === null && !this.connection.socket.blocked)) return;
    this.blocked = true;
    this.connection.waiting.add(this);
    this.onBlocked();
  }

  end(trailers: Headers | null): void {
    if (this.gone || this.output !== Output.Open) return;
    this.output = Output.Ending;
    this.trailers = trailers;
    if (this.queue === null) this.sendEnd();
  }

  /** Sends what it can of its queue. Returns whether it has stopped waiting. */
  pump(): boolean {
    const { queue } = this;
    if (queue !== null) {
      const before = queue.start;
      queue.start = this.sendWithinWindows(queue.buffer, before, queue.end);
      if (queue.start > before) this.touch();
      if (queue.length > 0) return false;
      queue.release();
      this.queue = null;
      if (this.output === Output.Ending) this.sendEnd();
    }
    this.blocked = false;
    this.connection.waiting.delete(this);
    this.touch();
    this.onDrain();
    return true;
  }

  protected sendFields(list: readonly string[], { sensitive }: Headers, flags = 0): void {
    if (!this.gone)
      this.bytesSent += HEADER_SIZE + this.connection.sendFields(this.id, list, sensitive, flags);
  }

  /** Sends a head that is the whole of its message. */
  protected sendLastFields(list: readonly string[], headers: Headers): void {
    this.output = Output.Ended;
    this.sendFields(list, headers, END_STREAM);
  }

  private sendWithinWindows(buffer: Buffer, start: number, end: number): number {
    const { connection } = this;
    for (;;) {
      const size = Math.min(end - start, this.sendWindow, connection.sendWindow, MAX_FRAME);
      if (size <= 0) return start;
      this.sendWindow -= size;
      this.bytesSent += size;
      connection.sendData(this.id, buffer, start, (start += size));
    }
  }

  private sendEnd(): void {
    const { trailers } = this;
    this.output = Output.Ended;
    if (trailers === null || trailers.count === 0) this.connection.writer.endStream(this.id);
    else this.sendFields(appendFields([], trailers, UNKNOWN_LENGTH), trailers, END_STREAM);
  }

  // ---- Receiving

  /** A paused stream still takes what its window has allowed. It only gives no more credit. */
  pause(): void {
    this.paused = true;
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.credit();
    this.touch();
  }

  receive(buffer: Buffer, start: number, end: number, size: number, ends: boolean): void {
    this.uncredited += size;
    this.bytesReceived += end - start;
    if (this.uncredited > this.receiveWindow)
      return this.violate(ErrorCode.FLOW_CONTROL_ERROR, 'more data than the window allows');
    if (this.due !== UNKNOWN_LENGTH) {
      if (end - start > this.due)
        return this.violate(ErrorCode.PROTOCOL_ERROR, 'a body longer than its Content-Length');
      this.due -= end - start;
    }
    this.touch();
    // Known first, so that a stream which is released meanwhile is not reset for no reason.
    this.inputEnded = ends;
    if (end > start) this.onPayload(buffer, start, end);
    if (ends) this.endInput(null);
    else this.credit();
  }

  protected endInput(trailers: Headers | null): void {
    if (this.due > 0)
      return this.violate(ErrorCode.PROTOCOL_ERROR, 'a body shorter than its Content-Length');
    this.inputEnded = true;
    this.onInputEnd(trailers);
  }

  protected violate(code: ErrorCode, detail: string): void {
    this.connection.onStreamError(this.id, code, detail);
  }

  /** Gives the peer the whole of the configured window. */
  widen(): void {
    const growth = this.connection.settings.streamWindow - this.receiveWindow;
    if (growth === 0 || this.inputEnded || this.gone) return;
    this.receiveWindow += growth;
    this.connection.writer.windowUpdate(this.id, growth);
  }

  private credit(): void {
    if (this.paused || this.inputEnded || this.gone || this.uncredited < this.receiveWindow >> 1)
      return;
    this.connection.writer.windowUpdate(this.id, this.uncredited);
    this.uncredited = 0;
  }

  // ---- Time

  setTimeout(milliseconds: number): void {
    this.timeout = milliseconds;
    this.touch();
  }

  /** Silence counts from now. */
  protected touch(): void {
    this.deadline = this.connection.wakeWithin(this.timeout);
  }

  /** Leaves the connection, with a reset if either direction is unfinished. */
  protected leave(code: ErrorCode): void {
    if (this.gone) return;
    this.connection.remove(this, this.inputEnded && this.outputEnded ? null : code);
  }
}
