// The mux for a client's HTTP/3 connection.
import type { QuicSocket } from '../../net/quic/socket.js';
import type { Failure } from '../failure.js';
import type { DownstreamConnection, DownstreamEvents, DownstreamHost } from '../mux.js';
import type { Session } from '../session.js';
import { ClientStream } from './client-stream.js';
import { H3Connection, MAX_STREAMS_EVER } from './connection.js';
import { ErrorCode } from './frames.js';

enum Life {
  Serving,
  /** The client has been told to open no more streams. Those already on their way are still taken. */
  Warned,
  Finishing,
  /** It has no streams, and waits for the client to acknowledge the last responses. */
  Flushing,
}

const WARNING_TIME = 500;
const FLUSH_TIME = 5000;
/** No stream will ever have this id. */
const BEYOND_ALL = 2 ** 52;

export class H3Downstream extends H3Connection<ClientStream> implements DownstreamConnection {
  private life = Life.Serving;
  /** The first id above those that were taken. */
  private nextId = 0;
  /** The latest streams to end, as many as can be unacknowledged. Closing would drop what QUIC has yet to resend. */
  private completed: number[] = [];

  constructor(
    readonly session: Session,
    readonly host: DownstreamHost,
  ) {
    super(session.socket as QuicSocket, host.settings.http2, host.settings.maxHeadBytes, 'client');
  }

  get streams(): DownstreamEvents[] {
    return [...this.byId.values()].flatMap(({ events }) => events ?? []);
  }

  get delivering(): boolean {
    return this.byId.size > 0 || this.completed.some((id) => this.isUnacknowledged(id));
  }

  get keepsAlive(): boolean {
    return this.byId.size > 0;
  }

  start(): void {
    this.onNoStreams();
  }

  drain(): void {
    if (this.life !== Life.Serving || !this.alive) return;
    this.life = Life.Warned;
    this.sendGoAway(BEYOND_ALL);
    this.timer.start(WARNING_TIME);
  }

  kill(failure: Failure): void {
    for (const events of this.streams) events.onClientFailure(failure);
    this.shut(ErrorCode.NO_ERROR, failure.detail);
  }

  onCompleted(id: number): void {
    this.glitches.forgive();
    if (this.completed.push(id) > this.settings.maxStreams) this.completed.shift();
  }

  override onWaste(): void {
    this.session.addGlitch();
    super.onWaste();
  }

  override onTurn(received: boolean): void {
    super.onTurn(received);
    if (this.life !== Life.Flushing) return;
    this.completed = this.completed.filter((id) => this.isUnacknowledged(id));
    if (this.completed.length === 0) this.shut(ErrorCode.NO_ERROR, 'drained');
  }

  onSettings(): void {}

  /** A client's is about pushes, of which there are none. */
  onGoAway(): void {}

  onTimer(): void {
    if (this.life === Life.Flushing) return this.shut(ErrorCode.NO_ERROR, 'drained');
    this.life = Life.Finishing;
    this.sendGoAway(this.nextId);
    if (this.byId.size === 0) this.onNoStreams();
  }

  protected retire(): void {
    this.drain();
  }

  protected admit(id: number): ClientStream | null {
    if (this.life === Life.Flushing || (this.life === Life.Finishing && id >= this.nextId)) {
      this.cut(id, ErrorCode.REQUEST_REJECTED, true, true);
      this.onWaste();
      return null;
    }
    const stream = new ClientStream(this, id);
    this.nextId = Math.max(this.nextId, id + 4);
    this.byId.set(id, stream);
    if (this.life === Life.Serving) this.timer.stop();
    if (this.nextId / 4 >= Math.min(this.host.settings.maxRequests, MAX_STREAMS_EVER)) this.drain();
    return stream;
  }

  protected onNoStreams(): void {
    if (this.life === Life.Serving) this.timer.start(this.host.settings.keepAliveTimeout);
    if (this.life !== Life.Finishing) return;
    this.life = Life.Flushing;
    this.timer.start(FLUSH_TIME);
    this.socket.wake();
  }

  protected onGone(): void {
    this.host.onClosed(this);
  }

  /** The library forgets a stream once all of it is acknowledged. */
  private isUnacknowledged(id: number): boolean {
    try {
      this.socket.connection.streamCapacity(id);
      return true;
    } catch {
      return false;
    }
  }
}
