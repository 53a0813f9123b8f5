// Encoded spans or log records on their way to a collector. A slow collector costs losses, which are counted.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import { Session } from '../../http/session.js';
import { UNNAMED } from '../../net/address.js';
import { NoSocket } from '../../net/no-socket.js';
import type { Exchange } from '../../stream/exchange.js';
import { Caller, type Origin } from '../call.js';
import type { Collector, Receipt } from './collector.js';

const BATCH_DELAY = 1000;
const BATCH_BYTES = 256 * 1024;
export const MAX_QUEUED_BYTES = 4 * 1024 * 1024;
export const MAX_QUEUES = 16;
const MAX_TRIES = 3;
const FIRST_BACKOFF = 1000;
const MAX_REPLY_BYTES = 65_536;

/** Counts spans, or log records. */
export interface Tally {
  exported: number;
  dropped: number;
}

interface Item {
  readonly bytes: Uint8Array;
  readonly count: number;
}

class ExportQueue implements TimerOwner {
  private readonly clock: Clock;
  private readonly timer: Timer;
  private readonly caller: Caller;
  private readonly origin: Omit<Origin, 'rootId'>;
  /** The batch that is being sent stays at the front until it is settled. */
  private readonly items: Item[] = [];
  private size = 0;
  private state: 'waiting' | 'sending' | 'backing off' = 'waiting';
  private tries = 0;
  private failing = false;
  private onEmpty: (() => void) | null = null;

  constructor(
    private readonly collector: Collector,
    private readonly tally: Tally,
    { clock, listener, settings, session }: Exchange,
  ) {
    const { cluster, timeout } = collector;
    const socket = new NoSocket(session.socket.driver, clock, UNNAMED, UNNAMED, null);
    const nobody = new Session(socket, session.bind);
    this.origin = { clock, listener, settings, session: nobody, source: UNNAMED };
    this.clock = clock;
    this.timer = new Timer(clock, this);
    this.caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_REPLY_BYTES });
  }

  add(bytes: Uint8Array, count: number): void {
    if (this.size + bytes.length > MAX_QUEUED_BYTES) {
      this.tally.dropped += count;
      return;
    }
    this.size += bytes.length;
    this.items.push({ bytes, count });
    if (this.state === 'waiting' && (this.items.length === 1 || this.size >= BATCH_BYTES))
      this.schedule();
  }

  /** Sends what is waiting at once, and nothing twice. */
  flush(): Promise<void> {
    if (this.items.length === 0) return Promise.resolve();
    return new Promise((resolve) => {
      this.onEmpty = resolve;
      if (this.state !== 'sending') this.timer.start(0);
    });
  }

  close(): void {
    this.timer.cancel();
  }

  onTimer(): void {
    const batch: Uint8Array[] = [];
    let size = 0;
    for (const { bytes } of this.items) {
      if (size >= BATCH_BYTES) break;
      batch.push(bytes);
      size += bytes.length;
    }
    this.state = 'sending';
    this.tries++;
    const [head, body] = this.collector.requestFor(batch);
    const origin = { ...this.origin, rootId: this.origin.listener.shared.streams };
    this.caller.send(origin, head, body, (result) =>
      this.onReceipt(batch.length, this.collector.receiptOf(result)),
    );
  }

  private schedule(): void {
    const isDue = this.size >= BATCH_BYTES || this.onEmpty !== null;
    this.timer.start(isDue ? 0 : BATCH_DELAY);
  }

  private onReceipt(length: number, receipt: Receipt): void {
    const mayRetry = 'problem' in receipt && receipt.mayRetry && this.onEmpty === null;
    if (mayRetry && this.tries < MAX_TRIES) {
      this.state = 'backing off';
      return this.timer.start(FIRST_BACKOFF * 2 ** (this.tries - 1));
    }
    let count = 0;
    for (const item of this.items.splice(0, length)) {
      count += item.count;
      this.size -= item.bytes.length;
    }
    const lost = 'problem' in receipt ? count : Math.min(receipt.rejected, count);
    this.tally.dropped += lost;
    this.tally.exported += count - lost;
    this.report(lost > 0, 'problem' in receipt ? receipt.problem : 'it rejected some');
    this.state = 'waiting';
    this.tries = 0;
    if (this.items.length > 0) return this.schedule();
    this.onEmpty?.();
    this.onEmpty = null;
  }

  private report(failed: boolean, problem: string): void {
    if (failed === this.failing) return;
    this.failing = failed;
    const { cluster, signal } = this.collector;
    const { diagnostics } = this.origin.listener;
    if (failed)
      diagnostics.warn('export', `${signal} for ${cluster} are being dropped: ${problem}`);
    else diagnostics.info('export', `${cluster} takes ${signal} again`);
  }
}

/** An engine's queues, one for each collector that its listeners name. */
class ExportQueues {
  private readonly queues = new Map<string, ExportQueue>();

  find(collector: Collector, stream: Exchange, tallyOf: (stream: Exchange) => Tally): ExportQueue {
    let queue = this.queues.get(collector.key);
    if (queue !== undefined) return queue;
    // The oldest is only forgotten: its timer still sends what it has.
    if (this.queues.size >= MAX_QUEUES) this.queues.delete([...this.queues.keys()][0]);
    queue = new ExportQueue(collector, tallyOf(stream), stream);
    this.queues.set(collector.key, queue);
    return queue;
  }

  async flush(): Promise<void> {
    await Promise.all([...this.queues.values()].map((queue) => queue.flush()));
  }

  close(): void {
    for (const queue of this.queues.values()) queue.close();
  }
}

const newQueues = (): ExportQueues => new ExportQueues();

/** `tallyOf` is asked when the queue is made. */
export function queueFor(
  collector: Collector,
  stream: Exchange,
  tallyOf: (stream: Exchange) => Tally,
): ExportQueue {
  return stream.listener.shared.part('exports', newQueues).find(collector, stream, tallyOf);
}
