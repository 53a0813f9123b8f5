// What a mux does for its pool if its server takes one request at a time.
import type { Socket } from '../net/socket.js';
import { Connection } from './connection.js';
import { Failure, type FailureKind, type Progress } from './failure.js';
import type { Headers } from './headers.js';
import type { RequestHead } from './message.js';
import type { Upstream, UpstreamConnection, UpstreamEvents, UpstreamHost } from './mux.js';

/** What the server's next bytes would be. */
export enum Input {
  /** Nothing is due, so anything is a fault. */
  Idle,
  Head,
  Body,
  Tunnel,
  Closed,
}

export abstract class SerialUpstream extends Connection implements Upstream, UpstreamConnection {
  readonly multiplexed = false;
  uses = 0;
  protected input = Input.Idle;
  protected events: UpstreamEvents | null = null;
  protected requestEnded = false;
  protected keepAlive = true;

  constructor(
    socket: Socket,
    public host: UpstreamHost,
    /** False asks the server to close after its response. */
    private readonly reusable: boolean,
  ) {
    super(socket);
  }

  abstract sendHead(head: RequestHead): void;
  abstract data(buffer: Buffer, start: number, end: number): void;
  abstract end(trailers: Headers | null): void;
  protected abstract get progress(): Progress;

  get available(): boolean {
    return this.events === null && this.input === Input.Idle;
  }

  /** How long the server lets it stay idle. */
  protected get idleLimit(): number {
    return Infinity;
  }

  open(events: UpstreamEvents): Upstream {
    this.uses++;
    this.events = events;
    return this;
  }

  close(): void {
    if (this.input === Input.Closed) return;
    this.input = Input.Closed;
    this.events = null;
    this.timer.cancel();
    this.socket.close();
    this.host.onClosed(this);
  }

  shutdown(): void {
    this.keepAlive = false;
    this.socket.shutdown();
  }

  release(): void {
    this.events = null;
    const { idleLimit } = this;
    const clean = this.input === Input.Idle && this.requestEnded && !this.socket.blocked;
    if (!clean || !this.keepAlive || idleLimit <= 0) return this.close();
    const idleTime = this.host.onIdle(this);
    if (idleTime === 0) return this.close();
    this.resume();
    this.timer.start(Math.min(idleTime, idleLimit));
  }

  abort(): void {
    this.socket.reset();
    this.close();
  }

  onBlocked(): void {
    this.touch();
    this.events?.onServerBlocked();
  }

  onDrain(): void {
    if (this.events === null) return;
    this.touch();
    this.events.onServerDrain();
  }

  onError(code: string): void {
    this.fail('server_closed', code);
  }

  /** `wantsKeepAlive` is whether the request itself allows another after it. */
  protected startRequest(wantsKeepAlive: boolean): void {
    this.input = Input.Head;
    this.requestEnded = false;
    this.keepAlive = wantsKeepAlive && this.reusable && this.uses <= this.host.maxReuse;
  }

  protected fail(kind: FailureKind, detail: string, evidence: Buffer | null = null): void {
    const failure = new Failure(kind, detail, this.progress);
    failure.evidence = evidence;
    this.report(failure);
  }

  protected report(failure: Failure): void {
    const { events } = this;
    this.abort();
    events?.onServerFailure(failure);
  }
}
