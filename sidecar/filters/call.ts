// A request of a filter's own, sent through a cluster so that its pools, TLS and balancing apply.
import { Timer, type TimerOwner } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { Downstream } from '../http/mux.js';
import { Session } from '../http/session.js';
import { Listener } from '../stream/listener.js';
import { Router } from '../stream/routing/router.js';
import { Stream } from '../stream/stream.js';

export interface Reply {
  readonly head: ResponseHead;
  readonly body: Buffer;
  readonly trailers: Headers | null;
}

export interface CallSettings {
  readonly cluster: string;
  readonly timeout: number;
  readonly maxReplyBytes: number;
}

/** The stream that a call is made for, or as much of one as a call needs. */
export type Origin = Pick<
  Stream,
  'session' | 'source' | 'clock' | 'rootId' | 'listener' | 'settings'
> &
  Partial<Pick<Stream, 'downstream'>>;

/** It runs once, perhaps before the call has been returned. */
type Done = (result: Reply | Failure) => void;

/** Stands as the client of the request, and gathers the reply. */
export class Call implements Downstream, TimerOwner {
  readonly session: Session;
  readonly startedAt: number;
  readonly bytesReceived = 0;
  bytesSent = 0;
  private readonly timer: Timer;
  private readonly rootId: number;
  private readonly chunks: Buffer[] = [];
  private stream: Stream | null = null;
  private head: ResponseHead | null = null;
  private trailers: Headers | null = null;

  constructor(
    origin: Origin,
    private readonly settings: CallSettings,
    private done: Done | null,
  ) {
    this.session = new Session(origin.session.socket, origin.session.bind);
    this.session.source = origin.source;
    this.startedAt = origin.clock.now;
    this.rootId = origin.rootId;
    this.timer = new Timer(origin.clock, this);
  }

  start(listener: Listener, head: RequestHead, body: Buffer): void {
    head.bodyLength = body.length;
    this.timer.start(this.settings.timeout);
    const stream = (this.stream = new Stream(listener, this, head, 'http'));
    stream.rootId = this.rootId;
    if (body.length > 0) stream.onClientData(body, 0, body.length);
    stream.onClientEnd(null);
    stream.onStart();
  }

  /** Nobody wants the reply any more. */
  cancel(): void {
    this.done = null;
    this.stream?.fail(new Failure('client_aborted', 'no longer needed'));
  }

  onTimer(): void {
    this.stream?.fail(new Failure('deadline_exceeded', 'no reply in time'));
  }

  sendHead(head: ResponseHead): void {
    this.head = head;
  }

  data(buffer: Buffer, start: number, end: number): void {
    this.bytesSent += end - start;
    if (this.bytesSent <= this.settings.maxReplyBytes)
      this.chunks.push(Buffer.from(buffer.subarray(start, end)));
    else if (this.stream?.failure === null)
      this.stream.fail(new Failure('bad_response', 'the reply is too large'));
  }

  end(trailers: Headers | null): void {
    this.trailers = trailers;
  }

  release(): void {
    const { done, head, trailers } = this;
    const failure = this.stream?.failure ?? null;
    this.stream = this.done = null;
    this.timer.cancel();
    this.session.close();
    if (failure !== null || head === null) done?.(failure ?? new Failure('bad_response', 'none'));
    else done?.({ head, body: Buffer.concat(this.chunks), trailers });
  }

  abort(): void {
    this.head = null;
    this.release();
  }

  pause(): void {}

  resume(): void {}

  setTimeout(): void {}

  sendInterim(): void {}
}

export class Caller {
  /** What the calls seem to come by: it has no rules, logs or metrics, and one way to go. */
  private listener: Listener | null = null;

  constructor(private readonly settings: CallSettings) {}

  send(origin: Origin, head: RequestHead, body: Buffer, done: Done): Call | null {
    // A cluster whose filter calls that same cluster would never stop.
    if (origin.downstream instanceof Call) {
      done(new Failure('internal_error', "a filter's own request cannot cause another"));
      return null;
    }
    const { name, shared, diagnostics } = origin.listener;
    const bare = { filters: [], rules: null, log: null, tracing: null };
    this.listener ??= new Listener(
      name,
      {
        ...origin.settings,
        ...bare,
        router: new Router([], this.settings.cluster, null),
        clientCertHeader: 'keep',
      },
      shared,
      diagnostics,
    );
    const call = new Call(origin, this.settings, done);
    call.start(this.listener, head, body);
    return call;
  }
}
