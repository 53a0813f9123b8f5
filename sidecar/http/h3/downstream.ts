// The mux for a client's HTTP/3 connection.
import type { QuicSocket } from '../../net/quic/socket.js';
import { DownstreamLife, Stage } from '../downstream-life.js';
import type { Failure } from '../failure.js';
import type { DownstreamConnection, DownstreamEvents, DownstreamHost } from '../mux.js';
import type { Session } from '../session.js';
import { ClientStream } from './client-stream.js';
import { H3Connection, MAX_STREAMS_EVER } from './connection.js';
import { ErrorCode } from './frames.js';

const WARNING_TIME = 500;
const FLUSH_TIME = 5000;
/** No stream will ever have this id. */
const BEYOND_ALL = 2 ** 52;

export class H3Downstream extends H3Connection<ClientStream> implements DownstreamConnection {
  private readonly life = new DownstreamLife(this);
  /** It has drained, and waits for the client to acknowledge the last responses. */
  private flushing = false;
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

  get idle(): boolean {
    return this.byId.size === 0;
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
    if (this.alive) this.life.warn(WARNING_TIME);
  }

  sendWarning(): void {
    this.sendGoAway(BEYOND_ALL);
  }

  sendRefusal(): void {
    this.sendGoAway(this.nextId);
  }

  onDrained(): void {
    if (this.flushing) return;
    this.flushing = true;
    this.setDeadline(FLUSH_TIME);
    this.socket.wake();
  }

  kill(failure: Failure): void {
    for (const events of this.streams) events.onClientFailure(failure);
    this.shut(ErrorCode.NO_ERROR, failure.detail);
  }

  onCompleted(id: number): void {
    this.glitches.forgive();
    this.completed.push(id);
    if (this.completed.length > this.settings.maxStreams) this.completed.shift();
  }

  override onWaste(): void {
    this.session.addGlitch();
    super.onWaste();
  }

  override onTurn(received: boolean): void {
    super.onTurn(received);
    if (!this.flushing) return;
    this.completed = this.completed.filter((id) => this.isUnacknowledged(id));
    if (this.completed.length === 0) this.shut(ErrorCode.NO_ERROR, 'drained');
  }

  onSettings(): void {}

  /** A client's is about pushes, of which there are none. */
  onGoAway(): void {}

  onTimer(): void {
    if (this.flushing) this.shut(ErrorCode.NO_ERROR, 'drained');
    else this.life.finish();
  }

  protected retire(): void {
    this.drain();
  }

  protected admit(id: number): ClientStream | null {
    const refused = this.life.stage === Stage.Finishing && id >= this.nextId;
    if (refused || this.flushing) {
      this.cut(id, ErrorCode.REQUEST_REJECTED, true, true);
      this.onWaste();
      return null;
    }
    const stream = new ClientStream(this, id);
    this.nextId = Math.max(this.nextId, id + 4);
    this.byId.set(id, stream);
    this.life.onStream();
    if (this.nextId / 4 >= Math.min(this.host.settings.maxRequests, MAX_STREAMS_EVER)) this.drain();
    return stream;
  }

  protected onNoStreams(): void {
    this.life.onNoStreams();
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
