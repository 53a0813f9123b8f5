// Times and sizes of a stream that are kept only if a log asks for them.
import type { Clock } from '../base/clock.js';
import type { Upstream } from '../http/mux.js';

export class Meter {
  /** The clock's times, or -1 until they happen. */
  requestEndedAt = -1;
  serverEndedAt = -1;
  headSentAt = -1;
  /** Bytes to and from the servers of the attempts that are over, heads and framing included. */
  sentToServers = 0;
  receivedFromServers = 0;
  private upstream: Upstream | null = null;
  /** An HTTP/1 connection's counts include its earlier requests. */
  private sentBefore = 0;
  private receivedBefore = 0;

  constructor(private readonly clock: Clock) {}

  onRequestEnd(): void {
    this.requestEndedAt = this.clock.now;
  }

  onConnect(upstream: Upstream): void {
    this.upstream = upstream;
    this.sentBefore = upstream.bytesSent ?? 0;
    this.receivedBefore = upstream.bytesReceived ?? 0;
  }

  onServerEnd(): void {
    this.serverEndedAt = this.clock.now;
  }

  /** Before the connection is released, as another stream may take it at once. */
  onAttemptEnd(): void {
    const { upstream } = this;
    if (upstream === null) return;
    this.upstream = null;
    this.sentToServers += (upstream.bytesSent ?? 0) - this.sentBefore;
    this.receivedFromServers += (upstream.bytesReceived ?? 0) - this.receivedBefore;
  }

  onSend(): void {
    this.headSentAt = this.clock.now;
  }
}
