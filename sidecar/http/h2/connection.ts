// What an HTTP/2 connection does on either side: settings, windows, pings, errors and its streams' time.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import { INTERNAL_ERROR } from '../../net/driver.js';
import type { Socket, SocketHandler } from '../../net/socket.js';
import type { Http2Settings } from '../mux.js';
import type { Field } from './fields.js';
import { FrameReader, type FrameHandler } from './frame-reader.js';
import { FrameWriter } from './frame-writer.js';
import {
  ACK,
  codeName,
  ConnectionError,
  DEFAULT_WINDOW,
  ErrorCode,
  MAX_31_BITS,
  MAX_FRAME,
  protocolError,
  Setting,
} from './frames.js';
import { Glitches } from './glitches.js';
import { HpackDecoder } from './hpack-decoder.js';
import type { H2Stream } from './stream.js';

/** It is credited at once, so that a stalled stream holds up no other. Streams' windows bound memory. */
const CONNECTION_WINDOW = 16 * 1024 * 1024;
/** How many streams that we have reset are remembered, so as to ignore their frames still on the way. */
const REMEMBERED_RESETS = 1024;
/** Some peers give credit for each read of their application's, however small. */
const BYTES_PER_UPDATE = 256;
const MAX_EARNED_UPDATES = 1 << 17;
const MAX_SETTINGS = 32;
const PING_PAYLOAD = Buffer.from('pillion?');

export abstract class H2Connection<S extends H2Stream = H2Stream>
  implements SocketHandler, FrameHandler, TimerOwner
{
  alive = true;
  readonly writer: FrameWriter;
  sendWindow = DEFAULT_WINDOW;
  peerStreamWindow = DEFAULT_WINDOW;
  /** The streams whose sources are stopped, for want of window or of room in the socket. */
  readonly waiting = new Set<H2Stream>();
  protected readonly byId = new Map<number, S>();
  protected readonly clock: Clock;
  protected readonly glitches: Glitches;
  /** The highest that has been opened. */
  protected lastStream = 0;
  /** When something is due that concerns the whole connection. */
  private deadline = Infinity;
  protected heardAt: number;
  private readonly reader: FrameReader;
  private readonly decoder = new HpackDecoder();
  private readonly timer: Timer;
  private resets: Set<number> | null = null;
  /** Any closed stream up to this one may be one that we reset. */
  private forgottenReset = 0;
  private receiveWindow = DEFAULT_WINDOW;
  /** The window is opened wide only once there is payload enough to need that. */
  private lowWindow = DEFAULT_WINDOW - MAX_FRAME;
  /** Each frame that we send earns the peer a ping and some window updates, with which it paces us. */
  private earnedPing = true;
  private earnedUpdates = 2;
  private pingedAt = -1;

  constructor(
    readonly socket: Socket,
    readonly settings: Http2Settings,
    private readonly maxHeadBytes: number,
  ) {
    const { clock, buffers } = socket.driver;
    this.clock = clock;
    this.heardAt = clock.now;
    this.timer = new Timer(clock, this);
    this.writer = new FrameWriter(socket);
    this.reader = new FrameReader(this, buffers);
    this.glitches = new Glitches(clock, settings.maxGlitches);
    socket.handler = this;
    this.wakeWithin(settings.pingInterval);
  }

  abstract onGoAway(lastStream: number, code: number): void;
  /** A header block for a stream id that has not been used. */
  protected abstract onNewStream(
    id: number,
    fields: readonly Field[] | null,
    blockSize: number,
    ends: boolean,
    valid: boolean,
  ): void;
  protected abstract onSetting(setting: Setting, value: number): void;
  protected abstract onDeadline(): void;
  protected abstract onNoStreams(): void;
  protected abstract onClosed(detail: string): void;
  /** The id for a GOAWAY: the last stream of the peer's that we have acted on. */
  protected abstract get lastAccepted(): number;

  get maxBlockBytes(): number {
    return 2 * this.maxHeadBytes + MAX_FRAME;
  }

  // ---- The socket

  onConnect(): void {}

  onData(buffer: Buffer, start: number, end: number): void {
    this.heardAt = this.clock.now;
    this.pingedAt = -1;
    try {
      this.reader.read(buffer, start, end);
    } catch (error) {
      if (!(error instanceof ConnectionError)) throw error;
      this.onGlitch();
      this.goAway(error.code, error.detail);
    }
  }

  onEnd(): void {
    this.shut('closed', 'closed');
  }

  onError(code: string): void {
    this.shut('closed', code);
  }

  onBlocked(): void {}

  onDrain(): void {
    // Whoever is served goes to the back, so that a scarce window reaches each in turn.
    for (const stream of [...this.waiting]) {
      if (this.socket.blocked) return;
      const before = this.sendWindow;
      if (!this.waiting.has(stream) || stream.pump() || this.sendWindow === before) continue;
      this.waiting.delete(stream);
      this.waiting.add(stream);
    }
  }

  // ---- Frames

  onDataFrame(
    id: number,
    ends: boolean,
    buffer: Buffer,
    start: number,
    end: number,
    size: number,
  ): void {
    this.receiveWindow -= size;
    if (this.receiveWindow < this.lowWindow) {
      this.lowWindow = CONNECTION_WINDOW >> 1;
      this.writer.windowUpdate(0, CONNECTION_WINDOW - this.receiveWindow);
      this.receiveWindow = CONNECTION_WINDOW;
    }
    if (start === end && !ends) this.onWaste();
    const stream = this.find(id);
    if (stream !== undefined && !stream.inputEnded) stream.receive(buffer, start, end, size, ends);
    else if (stream !== undefined || !this.wasReset(id))
      this.onStreamError(id, ErrorCode.STREAM_CLOSED, 'data on a closed stream');
  }

  onHeaderBlock(
    id: number,
    ends: boolean,
    buffer: Buffer,
    start: number,
    end: number,
    valid: boolean,
  ): void {
    const fields = this.decoder.decode(buffer, start, end, this.maxHeadBytes);
    if (id > this.lastStream) return this.onNewStream(id, fields, end - start, ends, valid);
    const stream = this.find(id);
    if (stream === undefined) {
      if (!this.wasReset(id))
        throw new ConnectionError(ErrorCode.STREAM_CLOSED, 'headers on a closed stream');
    } else if (stream.inputEnded) {
      this.onStreamError(id, ErrorCode.STREAM_CLOSED, 'headers after the end of a stream');
    } else if (!valid) {
      this.onStreamError(id, ErrorCode.PROTOCOL_ERROR, 'a stream that depends on itself');
    } else {
      stream.bytesReceived += end - start;
      stream.onFields(fields, ends);
    }
  }

  get streamCount(): number {
    return this.byId.size;
  }

  get mostStreams(): number {
    return this.settings.maxStreams;
  }

  onReset(id: number, code: number): void {
    const stream = this.find(id);
    if (stream === undefined) return;
    this.remove(stream, null);
    stream.resetCode = code;
    stream.onLost('reset', `reset with ${codeName(code)}`, code);
  }

  onSettings(buffer: Buffer, start: number, end: number): void {
    if (end - start > MAX_SETTINGS * 6)
      throw new ConnectionError(ErrorCode.ENHANCE_YOUR_CALM, 'too many settings');
    this.onWaste();
    for (let at = start; at < end; at += 6)
      this.applySetting(buffer.readUInt16BE(at), buffer.readUInt32BE(at + 2));
    this.writer.settings(ACK, []);
    this.onDrain();
  }

  onPing(acknowledges: boolean, buffer: Buffer, start: number): void {
    const quiet = !this.earnedPing;
    if (quiet) this.onWaste();
    this.earnedPing = false;
    if (acknowledges) return;
    this.writer.ping(ACK, buffer, start);
    if (quiet) this.onKeepalive();
  }

  onWindowUpdate(id: number, increment: number): void {
    if (this.earnedUpdates > 0) this.earnedUpdates--;
    else this.onWaste();
    if (id === 0) {
      if (increment === 0) throw protocolError('a window update of 0');
      if (this.sendWindow + increment > MAX_31_BITS)
        throw new ConnectionError(ErrorCode.FLOW_CONTROL_ERROR, 'a window that is too large');
      const exhausted = this.sendWindow <= 0;
      this.sendWindow += increment;
      if (exhausted) this.onDrain();
      return;
    }
    const stream = this.find(id);
    if (stream === undefined) return;
    if (increment === 0)
      return this.onStreamError(id, ErrorCode.PROTOCOL_ERROR, 'a window update of 0');
    if (stream.sendWindow + increment > MAX_31_BITS)
      return this.onStreamError(id, ErrorCode.FLOW_CONTROL_ERROR, 'a window that is too large');
    stream.sendWindow += increment;
    if (this.waiting.has(stream) && !this.socket.blocked) stream.pump();
  }

  onStreamError(id: number, code: ErrorCode, detail: string): void {
    if (id > this.lastStream) throw new ConnectionError(code, detail);
    const stream = this.byId.get(id);
    this.onGlitch();
    if (stream === undefined) this.sendReset(id, code);
    else this.remove(stream, code);
    stream?.onLost('violation', detail, code);
    this.onWaste();
  }

  onWaste(): void {
    this.glitches.charge();
  }

  /** The peer has pinged again with nothing of ours in between, so it is not pacing us. */
  protected onKeepalive(): void {}

  /** The peer has broken the protocol. */
  protected onGlitch(): void {}

  // ---- What streams use

  /** Returns the size of the block. */
  sendFields(
    id: number,
    list: readonly string[],
    sensitive: readonly string[] | null,
    flags: number,
  ): number {
    this.earn(0);
    return this.writer.headers(id, list, sensitive, flags);
  }

  sendData(id: number, buffer: Buffer, start: number, end: number): void {
    this.sendWindow -= end - start;
    this.earn(end - start);
    this.writer.data(id, buffer, start, end);
  }

  /** Takes a stream off the connection, and resets it unless `code` is null. */
  remove(stream: H2Stream, code: ErrorCode | null): void {
    stream.gone = true;
    if (this.waiting.size > 0) this.waiting.delete(stream);
    if (this.byId.delete(stream.id) && code !== null) this.sendReset(stream.id, code);
    if (this.byId.size === 0 && this.alive) this.onNoStreams();
  }

  /** Makes sure that deadlines are looked at that soon. Returns the time that this is. */
  wakeWithin(delay: number): number {
    const time = this.clock.now + delay;
    if (time < this.timer.deadline && this.alive) this.timer.start(delay);
    return time;
  }

  // ---- Time

  setDeadline(delay: number): void {
    this.deadline = this.wakeWithin(delay);
  }

  clearDeadline(): void {
    this.deadline = Infinity;
  }

  /** One timer serves every stream: they only note their deadlines, and it looks at all of them. */
  onTimer(): void {
    const { now } = this.clock;
    if (this.deadline <= now) {
      this.deadline = Infinity;
      this.onDeadline();
    }
    let next = this.checkAlive(now);
    for (const stream of [...this.byId.values()]) {
      if (stream.deadline <= now && !stream.gone) {
        stream.deadline = Infinity;
        stream.onSilence();
      }
      next = Math.min(next, stream.deadline);
    }
    this.wakeWithin(Math.min(next, this.deadline) - now);
  }

  onTimerException(): void {
    this.socket.abort(INTERNAL_ERROR);
  }

  /** Returns when to look again. */
  private checkAlive(now: number): number {
    const { pingInterval } = this.settings;
    const due = (this.pingedAt < 0 ? this.heardAt : this.pingedAt) + pingInterval;
    if (due > now) return due;
    if (this.pingedAt >= 0) this.shut('closed', 'no answer to a ping');
    else this.ping();
    this.pingedAt = now;
    return now + pingInterval;
  }

  // ---- For the two sides

  protected ping(): void {
    this.earnedPing = true;
    this.writer.ping(0, PING_PAYLOAD, 0);
  }

  protected sendReset(id: number, code: ErrorCode): void {
    const resets = (this.resets ??= new Set());
    if (resets.add(id).size > REMEMBERED_RESETS) {
      const oldest = resets.values().next().value as number;
      resets.delete(oldest);
      this.forgottenReset = Math.max(this.forgottenReset, oldest);
    }
    this.writer.reset(id, code);
  }

  /** Says why, and closes. */
  protected goAway(code: ErrorCode, detail: string): void {
    if (!this.alive) return;
    this.writer.goAway(this.lastAccepted, code, detail);
    this.shut(code === ErrorCode.NO_ERROR ? 'closed' : 'violation', detail);
  }

  protected shut(cause: 'violation' | 'closed', detail: string): void {
    if (!this.alive) return;
    const streams = [...this.byId.values()];
    this.alive = false;
    this.byId.clear();
    this.waiting.clear();
    this.timer.cancel();
    this.writer.flush();
    this.socket.linger();
    this.onClosed(detail);
    for (const stream of streams) stream.gone = true;
    for (const stream of streams) stream.onLost(cause, detail, ErrorCode.NO_ERROR);
  }

  private wasReset(id: number): boolean {
    return id <= this.forgottenReset || this.resets?.has(id) === true;
  }

  private earn(bytes: number): void {
    this.earnedPing = true;
    if (this.earnedUpdates < MAX_EARNED_UPDATES)
      this.earnedUpdates += 2 + ((bytes / BYTES_PER_UPDATE) | 0);
  }

  /** Undefined for one that is closed. Throws for one that was never opened. */
  private find(id: number): S | undefined {
    if (id > this.lastStream || (id & 1) === 0)
      throw protocolError('a frame on a stream that was never opened');
    return this.byId.get(id);
  }

  private applySetting(setting: Setting, value: number): void {
    const isSwitch = setting === Setting.EnablePush || setting === Setting.ExtendedConnect;
    const badSwitch = isSwitch && value > 1;
    const badFrameSize = setting === Setting.MaxFrame && (value < MAX_FRAME || value >= 2 ** 24);
    if (badSwitch || badFrameSize)
      throw protocolError(`an invalid value for the setting ${Setting[setting]}`);
    if (setting === Setting.TableSize) this.writer.owesTableSize = true;
    if (setting !== Setting.StreamWindow) return this.onSetting(setting, value);
    let largest = value;
    for (const stream of this.byId.values()) {
      stream.sendWindow += value - this.peerStreamWindow;
      largest = Math.max(largest, stream.sendWindow);
    }
    if (largest > MAX_31_BITS)
      throw new ConnectionError(ErrorCode.FLOW_CONTROL_ERROR, 'a window that is too large');
    this.peerStreamWindow = value;
  }
}
