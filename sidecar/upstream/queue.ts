// The streams of one cluster that wait for a server with room, best priority first.
import { Heap, type HeapItem } from '../base/heap.js';
import type { Cluster } from './cluster.js';
import type { Server } from './server.js';

export interface QueueSettings {
  readonly maxLength: number;
  /** Null takes the connect timeout. */
  readonly timeout: number | null;
  readonly fullLoad: number;
  readonly maxForLastServer: number;
}

export interface Waiter extends HeapItem {
  /** The one server that it waits for; null for any. */
  readonly server: Server | null;
  /** The id of its stream, by which a removed server may still be its to use. */
  readonly streamId: number;
  /** It has left the queue. Null means that what it waited for is gone, so it must choose again. */
  onTurn(server: Server | null): void;
}

export class Queue {
  length = 0;
  longest = 0;
  /** Those who take any server. */
  readonly common = new Heap<Waiter>();
  /** The servers that are full, and whose limit may rise with the cluster's load. */
  readonly elastic = new Set<Server>();
  private sequence = 0;
  private serving = false;
  private readonly due = new Set<Server>();

  constructor(private readonly cluster: Cluster) {}

  /** Returns false if there is no room. `waiter.key` is its priority: the lower goes first. */
  add(waiter: Waiter): boolean {
    if (this.length >= this.cluster.settings.queue.maxLength) return false;
    const { server } = waiter;
    waiter.order = this.sequence++;
    this.longest = Math.max(this.longest, ++this.length);
    if (server === null) this.common.place(waiter);
    else (server.queue ??= new Heap()).place(waiter);
    (server ?? this.cluster).liveCounters.noteQueue((server?.queue ?? this.common).size);
    server?.onLoad();
    return true;
  }

  remove(waiter: Waiter): void {
    if (waiter.heapIndex < 0) return;
    this.length--;
    (waiter.server?.queue ?? this.common).remove(waiter);
    waiter.server?.onLoad();
  }

  /** This server has room, or has changed. A stream that is let in may end at once, and lead back here. */
  serve(server: Server): void {
    if (this.length === 0) return;
    this.due.add(server);
    if (this.serving) return;
    this.serving = true;
    try {
      for (const next of this.due) {
        this.due.delete(next);
        while (this.serveOne(next));
      }
    } finally {
      this.serving = false;
    }
  }

  private serveOne(server: Server): boolean {
    const own = server.queue?.peek();
    if (own !== undefined && !server.up) return this.letGo(own, null);
    const common = this.common.peek();
    if (common !== undefined && this.cluster.usableServers === 0) return this.serveLate(common);
    if (
      own !== undefined &&
      !server.full &&
      (common === undefined || !server.usable || own.key <= common.key)
    )
      return this.letGo(own, server);
    const any = common === undefined ? null : this.cluster.pickFree();
    if (common !== undefined && any !== null) return this.letGo(common, any);
    return own !== undefined && !server.full && this.letGo(own, server);
  }

  private serveLate(waiter: Waiter): boolean {
    const departed = this.cluster.departedSince(waiter.streamId);
    if (departed.length === 0) return this.letGo(waiter, null);
    const free = departed.find(({ full }) => !full);
    return free !== undefined && this.letGo(waiter, free);
  }

  private letGo(waiter: Waiter, server: Server | null): true {
    this.remove(waiter);
    waiter.onTurn(server);
    return true;
  }
}
