// What a listener, route, cluster or server has done: plain numbers, which metrics read when scraped.

/** The upper bounds of the duration histogram's buckets, in milliseconds. */
export const DURATION_BOUNDS: readonly number[] = [
  1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000,
];

/** Where a duration belongs among DURATION_BOUNDS; their number, if it is beyond them all. */
export function bucketOf(duration: number): number {
  let bucket = 0;
  while (bucket < DURATION_BOUNDS.length && duration > DURATION_BOUNDS[bucket]) bucket++;
  return bucket;
}

/** A sampled stream that stands for its bucket. Times are in milliseconds. */
export interface Exemplar {
  readonly traceId: string;
  readonly spanId: string;
  readonly duration: number;
  /** Since 1970. */
  readonly endedAt: number;
}

/** Events in the last second: those of this second, and a fading share of those of the one before. */
export class Rate {
  /** The most in any one second. */
  max = 0;
  private second = 0;
  private current = 0;
  private previous = 0;

  add(now: number): void {
    const second = (now / 1000) | 0;
    if (second !== this.second) {
      this.previous = second === this.second + 1 ? this.current : 0;
      this.current = 0;
      this.second = second;
    }
    if (++this.current > this.max) this.max = this.current;
  }

  /** Stands for what others have counted in the last second. */
  set(count: number, now: number): void {
    this.second = (now / 1000) | 0;
    this.current = count;
    this.previous = 0;
    if (count > this.max) this.max = count;
  }

  read(now: number): number {
    const age = now / 1000 - this.second;
    if (age < 1) return this.current + Math.floor(this.previous * (1 - age));
    return age < 2 ? Math.floor(this.current * (2 - age)) : 0;
  }
}

const GRPC_STATUSES = 17;
const GRPC_UNKNOWN = 2;
const TIMING_WINDOW = 1024;

/** The greatest of some durations, and a moving mean of about the last 1,024, in milliseconds. */
export class Timing {
  max = 0;
  mean = 0;
  private samples = 0;

  add(duration: number): void {
    if (this.samples < TIMING_WINDOW) this.samples++;
    this.mean += (duration - this.mean) / this.samples;
    if (duration > this.max) this.max = duration;
  }

  /** Takes in another's, which has had `count` durations since it was last taken in. */
  merge({ mean, max }: Pick<Timing, 'mean' | 'max'>, count: number): void {
    if (max > this.max) this.max = max;
    if (count === 0) return;
    this.samples = Math.min(this.samples + count, TIMING_WINDOW);
    this.mean += (mean - this.mean) * Math.min(1, count / this.samples);
  }
}

/** The plain numbers that only ever grow. */
export const TOTALS = [
  'connections',
  'streams',
  'retries',
  'redispatches',
  'reuses',
  'balanced',
  'deniedConnections',
  'deniedSessions',
  'deniedRequests',
  'deniedResponses',
  'retriedConnects',
  'abandoned',
  'intercepted',
  'bytesReceived',
  'bytesSent',
] as const;

/** The totals, as a state file holds them. */
export interface SavedCounters extends Partial<Record<(typeof TOTALS)[number], number>> {
  readonly responses: readonly number[];
  readonly failures: Readonly<Record<string, number>>;
}

/** What one process reads off its pools, queues and outliers, added up over the workers. */
export interface Holdings {
  idle: number;
  queued: number;
  /** Of a cluster's queued streams, those that wait for any server. */
  queuedForAny: number;
  ejected: number;
  ejections: number;
}

export class Counters {
  /** Connections accepted (listener) or established (cluster, server), and those open now. */
  connections = 0;
  activeConnections = 0;
  /** Streams begun (for a server: attempts), and those in flight now. */
  streams = 0;
  activeStreams = 0;
  /** Attempts after a stream's first. */
  retries = 0;
  /** The retries that went to another server. */
  redispatches = 0;
  /** Attempts on a connection from the pool. */
  reuses = 0;
  /** The balancer's choices, which leave out streams that were tied to a server. */
  balanced = 0;
  deniedConnections = 0;
  deniedSessions = 0;
  deniedRequests = 0;
  deniedResponses = 0;
  /** The retries that followed a failure to connect. */
  retriedConnects = 0;
  /** A server's streams that the client gave up. */
  abandoned = 0;
  /** Requests that a listener's rules or services have answered. */
  intercepted = 0;
  maxConnections = 0;
  maxStreams = 0;
  /** The longest that a server's own queue has been, or a cluster's common one. */
  maxQueued = 0;
  /** Only a listener's connections have a rate. */
  readonly connectionRate = new Rate();
  readonly streamRate = new Rate();
  /** -1 until the first. */
  lastStreamAt = -1;
  /** Of a cluster's or a server's streams that got a connection. */
  readonly queueTime = new Timing();
  readonly connectTime = new Timing();
  readonly responseTime = new Timing();
  readonly totalTime = new Timing();
  /** Bytes from and to clients, counted when a stream ends. */
  bytesReceived = 0;
  bytesSent = 0;
  /** Final responses by class: index 1 to 5 for 1xx to 5xx, 0 for any other status. */
  readonly responses = [0, 0, 0, 0, 0, 0];
  /** Streams that ended in each bucket of DURATION_BOUNDS, and then beyond them. Not cumulative. */
  readonly durations: number[] = new Array<number>(DURATION_BOUNDS.length + 1).fill(0);
  durationSum = 0;
  /** The newest of each bucket; null until a stream is sampled. */
  exemplars: (Exemplar | undefined)[] | null = null;
  /** By kind of failure; null until the first. */
  failures: Map<string, number> | null = null;
  /** gRPC calls that ended, indexed by status; null until the first. */
  grpcStatuses: number[] | null = null;
  /** Null unless workers carry the traffic. */
  ofWorkers: Holdings | null = null;
  private baseline: Counters | null = null;

  begin(now: number): void {
    this.streams++;
    if (++this.activeStreams > this.maxStreams) this.maxStreams = this.activeStreams;
    this.streamRate.add(now);
    this.lastStreamAt = now;
  }

  /** `status` is 0 when there was no response. */
  end(status: number, duration: number, received: number, sent: number): void {
    this.activeStreams--;
    this.bytesReceived += received;
    this.bytesSent += sent;
    if (status !== 0) this.responses[status < 600 ? (status / 100) | 0 : 0]++;
    this.durations[bucketOf(duration)]++;
    this.durationSum += duration;
  }

  keepExemplar(exemplar: Exemplar): void {
    (this.exemplars ??= [])[bucketOf(exemplar.duration)] = exemplar;
  }

  noteQueue(length: number): void {
    if (length > this.maxQueued) this.maxQueued = length;
  }

  countFailure(kind: string): void {
    this.failures ??= new Map();
    this.failures.set(kind, (this.failures.get(kind) ?? 0) + 1);
  }

  /** A status that gRPC does not define counts as UNKNOWN, so that a server cannot make up series. */
  countGrpc(status: number): void {
    this.grpcStatuses ??= new Array<number>(GRPC_STATUSES).fill(0);
    this.grpcStatuses[status < GRPC_STATUSES ? status : GRPC_UNKNOWN]++;
  }

  clearMaxima(): void {
    this.maxConnections = this.maxStreams = this.maxQueued = 0;
    this.connectionRate.max = this.streamRate.max = 0;
    this.queueTime.max = this.connectTime.max = this.responseTime.max = this.totalTime.max = 0;
  }

  /** Only `sinceCleared` shows it: to Prometheus, a total that falls is a restart. */
  clearTotals(): void {
    this.baseline = this.less(null);
  }

  /** For reading only. */
  sinceCleared(): Counters {
    return this.baseline === null ? this : this.less(this.baseline);
  }

  save(): SavedCounters {
    const shown = this.sinceCleared();
    return {
      ...Object.fromEntries(TOTALS.filter((key) => shown[key] > 0).map((key) => [key, shown[key]])),
      responses: [...shown.responses],
      failures: Object.fromEntries(shown.failures ?? []),
    };
  }

  /** Adds them to its own. */
  restore(saved: SavedCounters): void {
    for (const total of TOTALS) this[total] += saved[total] ?? 0;
    for (const [index, count] of saved.responses.entries()) this.responses[index] += count;
    for (const [kind, count] of Object.entries(saved.failures))
      (this.failures ??= new Map()).set(kind, (this.failures.get(kind) ?? 0) + count);
  }

  private less(base: Counters | null): Counters {
    const failures = [...(this.failures ?? [])].map(
      ([kind, count]) => [kind, count - (base?.failures?.get(kind) ?? 0)] as const,
    );
    const copy: Counters = Object.assign(new Counters(), this, {
      baseline: null,
      responses: this.responses.map((count, index) => count - (base?.responses[index] ?? 0)),
      failures: new Map(failures),
    });
    for (const total of TOTALS) copy[total] -= base?.[total] ?? 0;
    return copy;
  }
}
