// What every mux with one stream at a time does with its socket: pausing, and timing silence.
import { Timer, type TimerOwner } from '../base/clock.js';
import { INTERNAL_ERROR } from '../net/driver.js';
import type { Socket, SocketHandler } from '../net/socket.js';

export abstract class Connection implements SocketHandler, TimerOwner {
  protected readonly timer: Timer;
  protected timeout = Infinity;
  protected paused = false;

  constructor(readonly socket: Socket) {
    this.timer = new Timer(socket.driver.clock, this);
    socket.handler = this;
  }

  abstract onData(buffer: Buffer, start: number, end: number): void;
  abstract onEnd(): void;
  abstract onBlocked(): void;
  abstract onDrain(): void;
  abstract onError(code: string): void;
  abstract onTimer(): void;

  onConnect(): void {}

  onTimerException(): void {
    this.socket.abort(INTERNAL_ERROR);
  }

  pause(): void {
    this.paused = true;
    this.socket.pause();
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.socket.resume();
    this.touch();
  }

  setTimeout(milliseconds: number): void {
    this.timeout = milliseconds;
    this.touch();
  }

  /** Silence counts from now. Whatever makes the peer the one being waited for must call this. */
  protected touch(): void {
    this.timer.start(this.timeout);
  }

  /** Whether silence is the peer's doing, given whether it owes us input. */
  protected isStalling(inputDue: boolean): boolean {
    return this.socket.blocked || (inputDue && !this.paused);
  }
}
