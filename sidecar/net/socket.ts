// A stream socket as the layers above see it, with all that the two drivers have in common.
import type net from 'node:net';
import { Timer, type TimerOwner } from '../base/clock.js';
import type { Endpoint } from './address.js';
import { ByteQueue } from './byte-queue.js';
import type { Driver } from './driver.js';
import type { TlsInfo } from './tls/info.js';

/** Only `onBlocked` can be called from inside one of the socket's own methods. */
export interface SocketHandler {
  /** An outbound socket is established. Nothing may be written before. */
  onConnect(): void;
  /** The bytes are borrowed until this returns. */
  onData(buffer: Buffer, start: number, end: number): void;
  /**
   * How many of the next bytes it would write, unread and at once, to a socket that `splices`.
   * `onData` may then get a buffer that only stands for them.
   */
  countUnseen?(): number;
  /** The peer will send no more. Writing goes on. */
  onEnd(): void;
  /** Writes are piling up: stop their source until `onDrain`. */
  onBlocked(): void;
  onDrain(): void;
  /** The socket is gone. `code` is like "ECONNRESET". */
  onError(code: string): void;
}

export const NO_HANDLER: SocketHandler = {
  onConnect() {},
  onData() {},
  onEnd() {},
  onBlocked() {},
  onDrain() {},
  onError() {},
};

/** A socket counts as blocked once this much has been written to it within one turn of the loop. */
export const WRITE_HIGH_WATER = 128 * 1024;
/** How long a closed socket may take to hand its last bytes to the kernel. */
const FLUSH_TIMEOUT = 60_000;
/** How long a lingering socket then goes on discarding what its peer sends. */
const LINGER_TIMEOUT = 5000;

enum State {
  Open,
  /** Closed by its owner, with writes still to go. */
  Closing,
  /** As Closing; then it waits for the peer to close too. */
  Lingering,
  /** It is reset at the end of this turn, after one last try at its writes. */
  CutOff,
  Closed,
}

enum Shutdown {
  No,
  Wanted,
  Done,
}

let keepsLocalEnds = false;

/** Asking for a socket's own address costs a call, so one that closes keeps it only once somebody may ask. */
export function keepLocalEnds(): void {
  keepsLocalEnds = true;
}

export abstract class Socket implements TimerOwner {
  handler: SocketHandler = NO_HANDLER;
  blocked = false;
  /** It is in the driver's list of sockets with work for the end of this turn. */
  scheduled = false;
  /** A failed write is reported only after all the input, as an early response may be waiting there. */
  protected writeError = '';
  private state = State.Open;
  private shutdownState = Shutdown.No;
  private paused = false;
  /** What arrived while paused: at most two reads. */
  private held: ByteQueue | null = null;
  /** What came after the held bytes: '' for the peer's FIN, or an error code. */
  private heldEnding: string | null = null;
  private peerEnded = false;
  private closeTimer: Timer | null = null;
  private lingerings = 0;
  /** Input has been discarded since the close timer last started. */
  private heardLately = false;

  constructor(readonly driver: Driver) {
    driver.sockets.add(this);
  }

  /** Negative once the socket is closed. */
  abstract get fd(): number;
  abstract get remote(): Endpoint;
  abstract get local(): Endpoint;
  /** Queues a copy of the bytes. Writes go out together at the end of the loop's turn. */
  abstract write(buffer: Buffer, start: number, end: number): void;
  abstract writeText(latin1: string): void;
  /** Some written bytes have not reached the kernel. */
  protected abstract get hasUnsent(): boolean;
  /** Hands queued writes to the kernel, as far as it takes them. */
  protected abstract flush(): void;
  protected abstract setReading(reading: boolean): void;
  protected abstract sendFin(): void;
  protected abstract release(reset: boolean): void;
  /** After this, `release` must leave the connection open. */
  protected abstract toNode(): net.Socket;

  /** Null for plain text. */
  get tls(): TlsInfo | null {
    return null;
  }

  /** It can be written bytes that have stayed in the kernel. */
  get splices(): boolean {
    return false;
  }

  protected get unseenBytes(): number {
    const reading = this.open && !this.paused && this.held === null;
    return reading ? (this.handler.countUnseen?.() ?? 0) : 0;
  }

  protected get open(): boolean {
    return this.state === State.Open;
  }

  protected get writable(): boolean {
    return this.state === State.Open && this.shutdownState === Shutdown.No;
  }

  /**
   * No `onData` until `resume`. Reading goes on until something does arrive, so that a pause costs
   * no system call as a rule, and a peer that leaves is still noticed.
   */
  pause(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
    if (this.held !== null) this.driver.schedule(this);
  }

  /** From within `onData`: pauses, and takes back the tail of the bytes to deliver it again. */
  unread(buffer: Buffer, start: number, end: number): void {
    this.paused = true;
    if (this.state !== State.Open) return;
    if (this.held?.buffer === buffer) this.held.start = start;
    else this.hold(buffer, start, end);
  }

  /** Pauses, and puts bytes before whatever else is to come, for a new handler to read. */
  pushBack(bytes: Buffer): void {
    this.paused = true;
    if (this.state !== State.Open) return;
    const held = (this.held ??= new ByteQueue(this.driver.buffers));
    const all = Buffer.concat([bytes, held.buffer.subarray(held.start, held.end)]);
    held.start = held.end = 0;
    held.append(all, 0, all.length);
    if (this.peerEnded) this.heldEnding ??= '';
  }

  /** Ends this object, and gives the connection to Node with what it had read. Nothing may be unsent. */
  surrender(): net.Socket {
    const { held } = this;
    const raw = this.toNode();
    if (held !== null && held.length > 0)
      raw.unshift(Buffer.from(held.buffer.subarray(held.start, held.end)));
    this.destroy(false);
    return raw;
  }

  /** Sends a FIN after all that was written. Reading goes on. */
  shutdown(): void {
    if (this.shutdownState !== Shutdown.No) return;
    this.shutdownState = Shutdown.Wanted;
    this.driver.schedule(this);
  }

  /** Closes after all that was written has gone out. The handler hears nothing more. */
  close(): void {
    this.detach(State.Closing);
  }

  /**
   * Closes a socket whose peer may still be sending. Closing with unread input makes the kernel send
   * a reset, which can destroy what we wrote before the peer reads it.
   */
  linger(): void {
    if (this.state !== State.Open) return;
    this.detach(this.peerEnded ? State.Closing : State.Lingering);
    if (this.peerEnded) return;
    this.shutdown();
    this.setReading(true);
  }

  /** Closes at once with a reset, dropping what has not been sent. */
  reset(): void {
    this.destroy(true);
  }

  /** As `reset`, but what was written in this turn goes first, if the kernel takes it. */
  cutOff(): void {
    if (this.blocked) this.reset();
    else this.detach(State.CutOff);
  }

  onTimer(): void {
    // A slow reader may still send something, such as HTTP/2's credit, which a closed socket answers with a reset.
    const delivering =
      this.state === State.Lingering &&
      !this.hasUnsent &&
      ++this.lingerings * LINGER_TIMEOUT < FLUSH_TIMEOUT &&
      (this.driver.awaitsAcknowledgement?.(this.fd) ?? this.heardLately);
    this.heardLately = false;
    if (delivering) this.closeWithin(LINGER_TIMEOUT);
    else this.destroy(this.hasUnsent);
  }

  /** The driver calls this at the end of a turn in which the socket was scheduled. */
  settle(): void {
    if (this.state === State.Closed) return;
    this.flush();
    if (this.state === State.CutOff) return this.reset();
    if (this.writeError !== '') return this.settleFailedWrite();
    if (!this.hasUnsent) this.finishWrites();
    else if (this.state !== State.Open && this.closeTimer === null) this.closeWithin(FLUSH_TIMEOUT);
    if (this.held !== null || this.heldEnding !== null) this.deliverHeld();
  }

  /** Ends the socket, and tells the handler at once. */
  abort(code: string): void {
    const handler = this.handler;
    this.destroy(false);
    handler.onError(code);
  }

  receive(buffer: Buffer, start: number, end: number): void {
    if (this.state !== State.Open) {
      this.heardLately = true;
      if (this.state === State.Closing) this.setReading(false);
    } else if (this.paused || this.held !== null) {
      this.hold(buffer, start, end);
      this.setReading(false);
    } else {
      this.handler.onData(buffer, start, end);
    }
  }

  /** The input is over: by a FIN if `code` is '', or else by that error. */
  receiveEnding(code: string): void {
    this.peerEnded = true;
    this.setReading(false);
    if (this.writeError !== '') {
      this.driver.schedule(this);
      // The write has taken the socket's error. It is EPIPE if the peer's FIN came before its reset.
      if (code === '' && this.writeError !== 'EPIPE') code = this.writeError;
    }
    if (this.held !== null) {
      this.heldEnding = code;
    } else if (code !== '') {
      this.abort(code);
    } else if (this.state === State.Lingering) {
      this.state = State.Closing;
      this.driver.schedule(this);
    } else {
      this.handler.onEnd();
    }
  }

  protected get inputEnded(): boolean {
    return this.peerEnded;
  }

  protected block(): void {
    if (this.blocked) return;
    this.blocked = true;
    this.handler.onBlocked();
  }

  private settleFailedWrite(): void {
    if (this.held !== null || this.heldEnding !== null) this.deliverHeld();
    const inputOver = this.peerEnded && this.held === null;
    if (inputOver || !this.open) this.abort(this.writeError);
    else this.block();
  }

  private finishWrites(): void {
    if (this.state === State.Closing) return this.destroy(false);
    if (this.shutdownState === Shutdown.Wanted) {
      this.shutdownState = Shutdown.Done;
      this.sendFin();
    }
    if (this.state === State.Lingering) this.closeWithin(LINGER_TIMEOUT);
    if (this.blocked) {
      this.blocked = false;
      this.handler.onDrain();
    }
  }

  private hold(buffer: Buffer, start: number, end: number): void {
    this.held ??= new ByteQueue(this.driver.buffers);
    this.held.append(buffer, start, end);
  }

  private deliverHeld(): void {
    const held = this.held;
    if (held !== null) {
      if (this.paused) return;
      const start = held.start;
      held.start = held.end;
      if (start < held.end) this.handler.onData(held.buffer, start, held.end);
      if (held.length > 0) return;
      held.release();
      this.held = null;
    }
    const ending = this.heldEnding;
    this.heldEnding = null;
    if (this.state !== State.Open) return;
    if (ending !== null) this.receiveEnding(ending);
    else if (!this.peerEnded) this.setReading(true);
  }

  private detach(state: State): void {
    if (this.state !== State.Open) return;
    this.state = state;
    this.handler = NO_HANDLER;
    this.held = null;
    this.driver.schedule(this);
  }

  private closeWithin(delay: number): void {
    this.closeTimer ??= new Timer(this.driver.clock, this);
    this.closeTimer.start(delay);
  }

  private destroy(reset: boolean): void {
    if (this.state === State.Closed) return;
    this.state = State.Closed;
    this.handler = NO_HANDLER;
    this.held = null;
    this.closeTimer?.cancel();
    if (keepsLocalEnds) void this.local;
    this.release(reset);
    this.driver.forget(this);
  }
}
