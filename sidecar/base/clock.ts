// The engine's one source of time, and timers that are cheap enough to restart on every read.
import { performance } from 'node:perf_hooks';
import { Heap, type HeapItem } from './heap.js';

export interface TimerOwner {
  onTimer(): void;
  /** `onTimer` has thrown. Nothing else may be timing the owner, so it ends its work or starts afresh. */
  onTimerException?(): void;
}

/**
 * A restartable deadline. Moving it later, or stopping it, only stores a number: the clock finds
 * out when the earlier time comes, and queues it again. So a busy connection never touches the heap.
 */
export class Timer implements HeapItem {
  key = Infinity;
  order = 0;
  heapIndex = -1;
  deadline = Infinity;

  constructor(
    private readonly clock: Clock,
    readonly owner: TimerOwner,
  ) {}

  /** Fires `delay` ms from now, in place of any earlier setting. Infinity never fires. */
  start(delay: number): void {
    this.deadline = this.clock.now + delay;
    if (this.deadline < this.key) this.clock.enqueue(this);
  }

  stop(): void {
    this.deadline = Infinity;
  }

  /** Stops it, and lets go of its owner at once. It may be started again. */
  cancel(): void {
    this.deadline = Infinity;
    this.clock.dequeue(this);
  }
}

export abstract class Clock {
  /** Monotonic milliseconds, with a fraction, as of the last `tick`. */
  now = 0;
  /** Is given what a timer's owner throws. */
  onException = (error: unknown): void => {
    throw error;
  };
  private readonly timers = new Heap<Timer>();
  private enqueued = 0;
  private wakeAt = Infinity;

  /** Add to a monotonic time to get milliseconds since 1970. */
  abstract get epoch(): number;

  /** Reads the time afresh. The drivers do so before each batch of events. */
  abstract tick(): number;

  /** Arranges one call of `expire` at that time, in place of any earlier arrangement. */
  protected abstract wake(at: number): void;

  /** A one-shot timer, for work that is off the path of requests. */
  after(delay: number, callback: () => void): Timer {
    this.tick();
    const timer = new Timer(this, { onTimer: callback });
    timer.start(delay);
    return timer;
  }

  enqueue(timer: Timer): void {
    timer.key = timer.deadline;
    timer.order = this.enqueued++;
    this.timers.place(timer);
    this.wakeBy(timer.key);
  }

  dequeue(timer: Timer): void {
    this.timers.remove(timer);
    timer.key = Infinity;
  }

  protected get nextTime(): number {
    return this.timers.peek()?.key ?? Infinity;
  }

  protected expire(): void {
    const now = this.tick();
    try {
      while (this.nextTime <= now) {
        const timer = this.timers.peek() as Timer;
        this.dequeue(timer);
        if (timer.deadline <= now) {
          timer.deadline = Infinity;
          this.fire(timer.owner);
        } else if (timer.deadline !== Infinity) {
          this.enqueue(timer);
        }
      }
    } finally {
      this.wakeAt = Infinity;
      this.wakeBy(this.nextTime);
    }
  }

  private fire(owner: TimerOwner): void {
    try {
      owner.onTimer();
    } catch (error) {
      this.onException(error);
      this.recover(owner);
    }
  }

  private recover(owner: TimerOwner): void {
    try {
      owner.onTimerException?.();
    } catch (error) {
      this.onException(error);
    }
  }

  private wakeBy(time: number): void {
    if (time >= this.wakeAt) return;
    this.wakeAt = time;
    this.wake(time);
  }
}

const LONGEST_TIMEOUT = 2 ** 31 - 1;

/** Real time. Its timers never keep the process alive. */
export class SystemClock extends Clock {
  private timeout: NodeJS.Timeout | undefined;
  private knownEpoch = performance.timeOrigin;
  private epochCheckedAt = 0;

  constructor() {
    super();
    this.tick();
  }

  get epoch(): number {
    // The wall clock can be stepped, or run on while the machine sleeps.
    if (this.now - this.epochCheckedAt > 1000) {
      this.epochCheckedAt = this.now;
      const measured = Date.now() + 0.5 - performance.now();
      if (Math.abs(measured - this.knownEpoch) > 2) this.knownEpoch = measured;
    }
    return this.knownEpoch;
  }

  tick(): number {
    return (this.now = performance.now());
  }

  protected wake(at: number): void {
    clearTimeout(this.timeout);
    const delay = Math.min(Math.ceil(at - this.now), LONGEST_TIMEOUT);
    this.timeout = setTimeout(() => this.expire(), Math.max(delay, 1)).unref();
  }
}
