// The limits on a whole stream, as against those on one attempt or on silence. Most streams have none.
import { Timer } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import type { Exchange } from './exchange.js';
import { writeTimeout } from './grpc.js';

export class Deadlines {
  private call: Timer | null = null;
  private head: Timer | null = null;

  constructor(private readonly stream: Exchange) {}

  /** The client has said how long it will wait. */
  get limitsCall(): boolean {
    return this.call !== null;
  }

  limitCall(timeout: number): void {
    this.call = this.failAfter(timeout, 'grpc-timeout has passed');
  }

  limitHead(timeout: number): void {
    this.head = this.failAfter(timeout, 'the request timeout has passed');
  }

  /** Tells the server how much of the call's time is left. */
  passOn(request: RequestHead): void {
    if (this.call !== null) writeTimeout(request, this.call.deadline - this.stream.clock.now);
  }

  onHead(): void {
    this.head?.cancel();
  }

  cancel(): void {
    this.call?.cancel();
    this.head?.cancel();
  }

  private failAfter(delay: number, detail: string): Timer {
    const onTimer = (): void => this.stream.fail(new Failure('deadline_exceeded', detail));
    const timer = new Timer(this.stream.clock, { onTimer });
    timer.start(delay);
    return timer;
  }
}
