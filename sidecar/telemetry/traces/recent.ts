// The latest traces, kept for the status page.

export type AttributeValue = string | number | boolean;
export type Attributes = Record<string, AttributeValue>;

/** Times are milliseconds since 1970, with a fraction. */
export interface SpanEvent {
  readonly name: string;
  readonly time: number;
  readonly attributes: Attributes;
}

export interface Span {
  readonly id: string;
  /** Empty if it has none. That of a trace's first span is in another process. */
  readonly parent: string;
  name: string;
  readonly kind: 'internal' | 'server' | 'client';
  readonly start: number;
  end: number;
  status: 'unset' | 'error';
  /** Why it is an error, or empty. */
  message: string;
  readonly attributes: Attributes;
  readonly events: SpanEvent[];
}

/** This sidecar's part of a trace. */
export interface Trace {
  readonly id: string;
  /** W3C `tracestate`, or empty. */
  readonly state: string;
  /** In the order in which they began, so the first is the root. */
  readonly spans: readonly Span[];
}

const KEPT = 100;

export class RecentTraces {
  private readonly ring: Trace[] = [];
  private next = 0;

  add(trace: Trace): void {
    this.ring[this.next] = trace;
    this.next = (this.next + 1) % KEPT;
  }

  /** The newest first. */
  list(): Trace[] {
    return [...this.ring.slice(this.next), ...this.ring.slice(0, this.next)].reverse();
  }
}
