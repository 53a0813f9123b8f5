// What an HTTP/3 connection does on either side: moving bytes between QUIC's streams and ours.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { INTERNAL_ERROR } from '../../net/driver.js';
import { loadQuiche } from '../../net/quic/library.js';
import type { QuicEvents, QuicSocket } from '../../net/quic/socket.js';
import { NO_HANDLER } from '../../net/socket.js';
import { ConnectionError as Overload } from '../h2/frames.js';
import { Glitches } from '../h2/glitches.js';
import type { Http2Settings } from '../mux.js';
import { ControlReader, type ControlEvents } from './control.js';
import {
  ConnectionError,
  ErrorCode,
  frame,
  FrameType,
  MAX_FIELD_SECTION_SIZE,
  StreamType,
  varints,
} from './frames.js';
import type { H3Stream } from './stream.js';

/** The library remembers every stream that a connection has had. */
export const MAX_STREAMS_EVER = 100_000;
/** Scratch space. Nothing in it outlives a call. */
const input = Buffer.allocUnsafeSlow(64 * 1024);

/** The peer's code, if the library has thrown because the peer has reset or stopped a stream. */
function peerCode(error: unknown): number | null {
  const found = /^Stream(?:Reset|Stopped)\((\d+)\)/.exec(messageOf(error));
  return found === null ? null : Number(found[1]);
}

export abstract class H3Connection<S extends H3Stream = H3Stream>
  implements QuicEvents, ControlEvents, TimerOwner
{
  protected alive = true;
  protected readonly byId = new Map<number, S>();
  protected readonly glitches: Glitches;
  /** Streams left with their input unfinished. The library may never free them, so their number is limited. */
  private readonly abandoned = new Set<number>();
  /** Streams with something to send, the longest-waiting first. */
  private readonly sending = new Set<H3Stream>();
  private readonly timer: Timer;
  private readonly control: ControlReader;
  private readonly controlId: number;
  private controlOutput: Buffer;
  /** There may be something to read although no packet has come. */
  private readDue = true;

  constructor(
    readonly socket: QuicSocket,
    readonly settings: Http2Settings,
    readonly maxHeadBytes: number,
    peer: 'client' | 'server',
  ) {
    const { clock } = socket.driver;
    this.timer = new Timer(clock, this);
    this.glitches = new Glitches(clock, settings.maxGlitches);
    this.control = new ControlReader(this, peer);
    this.controlId = peer === 'client' ? 3 : 2;
    this.controlOutput = Buffer.concat([
      varints(StreamType.Control),
      frame(FrameType.Settings, varints(MAX_FIELD_SECTION_SIZE, maxHeadBytes)),
    ]);
    socket.handler = NO_HANDLER;
    socket.events = this;
    socket.wake();
  }

  abstract get keepsAlive(): boolean;
  abstract onSettings(): void;
  abstract onGoAway(id: number): void;
  abstract onTimer(): void;
  /** Takes no more streams, and closes after the last. */
  protected abstract retire(): void;
  /** The peer has opened one. */
  protected abstract admit(id: number): S | null;
  protected abstract onNoStreams(): void;
  protected abstract onGone(detail: string): void;

  onTimerException(): void {
    this.socket.abort(INTERNAL_ERROR);
  }

  setDeadline(delay: number): void {
    this.timer.start(delay);
  }

  clearDeadline(): void {
    this.timer.stop();
  }

  onWaste(): void {
    this.glitches.charge();
  }

  onTurn(received: boolean): void {
    if (!this.alive) return;
    try {
      if (received) this.findStopped();
      if (received || this.readDue) this.readAll();
      this.writeAll();
    } catch (error) {
      if (error instanceof ConnectionError) this.shut(error.code, error.message);
      else if (error instanceof Overload) this.shut(ErrorCode.EXCESSIVE_LOAD, error.detail);
      else throw error;
    }
  }

  onClosed(reason: string): void {
    if (!this.alive) return;
    try {
      // A paused stream may have the whole rest of its message, which is at most a window.
      for (const stream of [...this.byId.values()]) this.read(stream, true);
    } catch {
      // The connection is over either way.
    }
    this.shut(ErrorCode.NO_ERROR, reason);
  }

  // ---- For its streams

  wantsToRead(): void {
    this.readDue = true;
    this.socket.wake();
  }

  wantsToSend(stream: H3Stream): void {
    this.sending.add(stream);
    this.socket.wake();
  }

  /** How many of the bytes QUIC has taken; -1 if the peer wants none. The end counts only with all of them. */
  send(id: number, bytes: Buffer, ends: boolean): number {
    try {
      return this.socket.connection.streamSend(id, bytes, ends) ?? 0;
    } catch (error) {
      if (peerCode(error) === null) throw error;
      return -1;
    }
  }

  /** Ends with `code` whichever direction is unfinished. */
  remove(stream: H3Stream, code: ErrorCode): void {
    this.byId.delete(stream.id);
    this.sending.delete(stream);
    if (!this.alive) return;
    this.cut(stream.id, code, !stream.inputEnded, !stream.outputEnded);
    if (this.alive && this.byId.size === 0) this.onNoStreams();
  }

  // ---- For the two sides

  protected cut(id: number, code: ErrorCode, reading: boolean, writing: boolean): void {
    const { connection } = this.socket;
    const { Shutdown } = loadQuiche();
    if (writing) connection.streamShutdown(id, Shutdown.Write, code);
    if (reading) connection.streamShutdown(id, Shutdown.Read, code);
    this.socket.wake();
    if (!reading) return;
    this.abandoned.add(id);
    if (this.abandoned.size * 2 >= this.settings.maxStreams) this.retire();
  }

  protected sendGoAway(id: number): void {
    this.controlOutput = Buffer.concat([this.controlOutput, frame(FrameType.GoAway, varints(id))]);
    this.socket.wake();
  }

  protected shut(code: ErrorCode, detail: string): void {
    if (!this.alive) return;
    this.alive = false;
    this.timer.cancel();
    this.socket.closeWith(code, code === ErrorCode.NO_ERROR ? '' : detail);
    for (const stream of [...this.byId.values()])
      stream.lose(code === ErrorCode.NO_ERROR ? 'closed' : 'violation', detail, code);
    this.onGone(detail);
  }

  // ---- Each turn

  /** The library has no event for STOP_SENDING, which is how a client cancels. */
  private findStopped(): void {
    for (const stream of this.byId.values()) {
      try {
        if (!stream.outputEnded) this.socket.connection.streamCapacity(stream.id);
      } catch (error) {
        stream.onStopped(peerCode(error) ?? ErrorCode.REQUEST_CANCELLED);
      }
    }
  }

  private readAll(): void {
    this.readDue = false;
    for (const id of [...this.socket.connection.readable()].sort((a, b) => a - b)) {
      if (!this.alive) return;
      if (id % 4 >= 2) {
        this.readOneWay(id);
      } else if (this.abandoned.has(id)) {
        // What is left of a message must never be taken for a new one.
        this.receive(id);
      } else {
        const stream = this.byId.get(id) ?? this.admit(id);
        if (stream !== null) this.read(stream, false);
      }
    }
  }

  /** Reads into `input`. Gives a length and whether that was all; null for nothing; or the code of a reset. */
  private receive(id: number): [number, boolean] | number | null {
    const { connection } = this.socket;
    try {
      return connection.streamReadable(id) ? connection.streamRecv(id, input) : null;
    } catch (error) {
      const code = peerCode(error);
      if (code === null) throw error;
      return code;
    }
  }

  private read(stream: S, evenIfPaused: boolean): void {
    while (!stream.gone && !stream.inputEnded && (evenIfPaused || !stream.paused)) {
      const result = this.receive(stream.id);
      if (result === null) return;
      if (typeof result === 'number') return stream.onReset(result);
      stream.receive(input, result[0], result[1]);
    }
  }

  private readOneWay(id: number): void {
    while (this.alive) {
      const result = this.receive(id);
      if (result === null) return;
      const [length, ends] = typeof result === 'number' ? [0, true] : result;
      this.control.read(id, input, length, ends);
      if (ends) return;
    }
  }

  private writeAll(): void {
    if (this.alive && this.controlOutput.length > 0) {
      const taken = this.send(this.controlId, this.controlOutput, false);
      if (taken < 0)
        throw new ConnectionError(
          ErrorCode.CLOSED_CRITICAL_STREAM,
          'our control stream was stopped',
        );
      this.controlOutput = this.controlOutput.subarray(taken);
    }
    for (const stream of [...this.sending]) {
      if (!this.alive || !this.sending.has(stream)) continue;
      const progress = stream.pump();
      // One that has had its turn goes to the back, so that a large body starves no other.
      if (progress || !stream.hasOutput) this.sending.delete(stream);
      if (stream.hasOutput) this.sending.add(stream);
    }
  }
}
