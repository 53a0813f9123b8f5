// What a listener, cluster or server has done: plain numbers, which metrics read when scraped.

/** The upper bounds of the duration histogram's buckets, in milliseconds. */
export const DURATION_BOUNDS: readonly number[] = [
  1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000,
];

export class Counters {
  /** Connections accepted (listener) or established (cluster, server), and those open now. */
  connections = 0;
  activeConnections = 0;
  /** Streams begun (for a server: attempts), and those in flight now. */
  streams = 0;
  activeStreams = 0;
  /** Attempts after a stream's first. */
  retries = 0;
  /** Bytes from and to clients, counted when a stream ends. */
  bytesReceived = 0;
  bytesSent = 0;
  /** Final responses by class: index 1 to 5 for 1xx to 5xx, 0 for any other status. */
  readonly responses = [0, 0, 0, 0, 0, 0];
  /** Streams that ended in each bucket of DURATION_BOUNDS, and then beyond them. Not cumulative. */
  readonly durations: number[] = new Array<number>(DURATION_BOUNDS.length + 1).fill(0);
  durationSum = 0;
  /** By kind of failure; null until the first. */
  failures: Map<string, number> | null = null;

  begin(): void {
    this.streams++;
    this.activeStreams++;
  }

  /** `status` is 0 when there was no response. */
  end(status: number, duration: number, received: number, sent: number): void {
    this.activeStreams--;
    this.bytesReceived += received;
    this.bytesSent += sent;
    if (status !== 0) this.responses[status < 600 ? (status / 100) | 0 : 0]++;
    let bucket = 0;
    while (bucket < DURATION_BOUNDS.length && duration > DURATION_BOUNDS[bucket]) bucket++;
    this.durations[bucket]++;
    this.durationSum += duration;
  }

  countFailure(kind: string): void {
    this.failures ??= new Map();
    this.failures.set(kind, (this.failures.get(kind) ?? 0) + 1);
  }
}
