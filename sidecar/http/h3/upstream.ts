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
import { H3Connection, MAX_STREAMS_EVER } from './connection.js';
import { ConnectionError, ErrorCode } from './frames.js';
import { ServerStream } from './server-stream.js';

const NO_BYTES = Buffer.alloc(0);

export class H3Upstream extends H3Connection<ServerStream> implements UpstreamConnection {
  readonly multiplexed = true;
  readonly keepsAlive = true;
  uses = 0;
  probedAt = Infinity;
  /** It takes no more streams, and closes after its last. */
  private finishing = false;
  private heardAt = -Infinity;

  /** `onReady` is called once: with null when the server's settings have come, or else with why not. */
  constructor(
    socket: Socket,
    public host: UpstreamHost,
    private onReady: ((problem: string | null) => void) | null,
  ) {
    super(socket as QuicSocket, host.http2, RESPONSE_LIMITS.maxHeadBytes, 'server');
  }

  get available(): boolean {
    return (
      this.alive &&
      !this.finishing &&
      !this.probing &&
      !this.socket.released &&
      this.byId.size < this.settings.maxStreams &&
      this.socket.connection.peerStreamsLeftBidi() > 0
    );
  }

  private get probing(): boolean {
    return this.probedAt !== Infinity;
  }

  open(events: UpstreamEvents): Upstream {
    const stream = new ServerStream(this, 4 * this.uses, events);
    this.timer.stop();
    if (++this.uses > Math.min(this.host.maxReuse, MAX_STREAMS_EVER)) this.finishing = true;
    this.byId.set(stream.id, stream);
    // This makes it count against the server's limit at once.
    this.send(stream.id, NO_BYTES, false);
    return stream;
  }

  close(): void {
    this.finishing = true;
    if (this.byId.size === 0) this.shut(ErrorCode.NO_ERROR, 'closed');
  }

  probe(since: number): void {
    if (this.probing || !this.alive || this.socket.released || this.heardAt > since) return;
    this.probedAt = this.socket.driver.clock.now;
    this.socket.connection.sendAckEliciting();
    this.socket.wake();
  }

  override onTurn(received: boolean): void {
    if (received) {
      this.probedAt = Infinity;
      this.heardAt = this.socket.driver.clock.now;
    }
    super.onTurn(received);
  }

  onAnswered(): void {
    this.glitches.forgive();
  }

  onSettings(): void {
    this.report(null);
    if (this.byId.size === 0 && this.alive && this.uses === 0) this.onNoStreams();
  }

  onGoAway(id: number): void {
    this.finishing = true;
    for (const stream of [...this.byId.values()])
      if (stream.id >= id) stream.lose('reset', 'GOAWAY', ErrorCode.REQUEST_REJECTED);
    this.close();
  }

  onTimer(): void {
    this.close();
  }

  protected retire(): void {
    this.finishing = true;
  }

  protected admit(): never {
    throw new ConnectionError(ErrorCode.STREAM_CREATION_ERROR, 'a stream that was never opened');
  }

  protected onNoStreams(): void {
    const idleTime = this.finishing ? 0 : this.host.onIdle(this);
    if (idleTime === 0) this.close();
    else this.timer.start(idleTime);
  }

  protected onGone(detail: string): void {
    this.host.onClosed(this);
    this.report(detail);
  }

  private report(problem: string | null): void {
    const { onReady } = this;
    this.onReady = null;
    onReady?.(problem);
  }
}
