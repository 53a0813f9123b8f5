// The mux for an HTTP/3 connection to a server, which carries many requests at once.
import type { QuicSocket } from '../../net/quic/socket.js';
import type { Socket } from '../../net/socket.js';
import {
  RESPONSE_LIMITS,
  type Upstream,
  type UpstreamConnection,
  type UpstreamEvents,
  type UpstreamHost,
} from '../mux.js';
import { UpstreamLife, type ReadyCallback } from '../upstream-life.js';
import { H3Connection, MAX_STREAMS_EVER } from './connection.js';
import { ConnectionError, ErrorCode } from './frames.js';
import { ServerStream } from './server-stream.js';

const NO_BYTES = Buffer.alloc(0);

export class H3Upstream extends H3Connection<ServerStream> implements UpstreamConnection {
  readonly multiplexed = true;
  readonly keepsAlive = true;
  private readonly life: UpstreamLife;
  private heardAt = -Infinity;

  constructor(
    socket: Socket,
    public host: UpstreamHost,
    onReady: ReadyCallback,
  ) {
    super(socket as QuicSocket, host.http2, RESPONSE_LIMITS.maxHeadBytes, 'server');
    this.life = new UpstreamLife(this, onReady);
  }

  get uses(): number {
    return this.life.uses;
  }

  get probedAt(): number {
    return this.life.probedAt;
  }

  get available(): boolean {
    return (
      this.alive &&
      this.life.takesStreams &&
      !this.socket.released &&
      this.byId.size < this.settings.maxStreams &&
      this.socket.connection.peerStreamsLeftBidi() > 0
    );
  }

  open(events: UpstreamEvents): Upstream {
    const stream = new ServerStream(this, 4 * this.uses, events);
    this.life.onStream();
    if (this.uses > MAX_STREAMS_EVER) this.life.finish();
    this.byId.set(stream.id, stream);
    // This makes it count against the server's limit at once.
    this.send(stream.id, NO_BYTES, false);
    return stream;
  }

  close(): void {
    this.life.finish();
    if (this.byId.size === 0) this.shut(ErrorCode.NO_ERROR, 'closed');
  }

  probe(since: number): void {
    if (this.life.probing || !this.alive || this.socket.released || this.heardAt > since) return;
    this.life.onProbe();
    this.socket.connection.sendAckEliciting();
    this.socket.wake();
  }

  override onTurn(received: boolean): void {
    if (received) {
      this.life.onHeard();
      this.heardAt = this.socket.driver.clock.now;
    }
    super.onTurn(received);
  }

  onAnswered(): void {
    this.glitches.forgive();
  }

  onSettings(): void {
    this.life.onSettings();
    if (this.byId.size === 0 && this.alive && this.uses === 0) this.onNoStreams();
  }

  onGoAway(id: number): void {
    this.life.finish();
    for (const stream of [...this.byId.values()])
      if (stream.id >= id) stream.lose('reset', 'GOAWAY', ErrorCode.REQUEST_REJECTED);
    this.close();
  }

  onTimer(): void {
    this.close();
  }

  protected retire(): void {
    this.life.finish();
  }

  protected admit(): never {
    throw new ConnectionError(ErrorCode.STREAM_CREATION_ERROR, 'a stream that was never opened');
  }

  protected onNoStreams(): void {
    this.life.onNoStreams();
  }

  protected onGone(detail: string): void {
    this.life.onClosed(detail);
  }
}
