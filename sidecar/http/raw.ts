// The muxes for TCP mode: a connection is one stream of opaque bytes.
import type { Protocol } from '../model/generated/types.js';
import type { Socket } from '../net/socket.js';
import { parseHello } from '../net/tls/hello.js';
import { Connection } from './connection.js';
import { Failure } from './failure.js';
import type {
  Downstream,
  DownstreamConnection,
  DownstreamEvents,
  DownstreamHost,
  Upstream,
  UpstreamConnection,
  UpstreamEvents,
  UpstreamHost,
} from './mux.js';
import type { Session } from './session.js';

abstract class RawConnection extends Connection {
  bytesSent = 0;

  get splices(): boolean {
    return this.socket.splices;
  }

  /** Only what the peer sends ends its silence. */
  protected abstract get isIndependent(): boolean;

  /** Raw bytes have no heads. */
  sendHead(): void {}

  data(buffer: Buffer, start: number, end: number): void {
    this.bytesSent += end - start;
    if (!this.isIndependent) this.touch();
    this.socket.write(buffer, start, end);
  }

  end(): void {
    this.socket.shutdown();
  }

  abstract release(): void;

  abort(): void {
    this.socket.cutOff();
    this.release();
  }
}

export class RawDownstream extends RawConnection implements Downstream, DownstreamConnection {
  readonly startedAt: number;
  bytesReceived = 0;
  private stream: DownstreamEvents | null = null;

  constructor(
    readonly session: Session,
    private readonly host: DownstreamHost,
  ) {
    super(session.socket);
    this.startedAt = session.acceptedAt;
  }

  get streams(): DownstreamEvents[] {
    return this.stream === null ? [] : [this.stream];
  }

  protected get isIndependent(): boolean {
    return this.host.settings.asHaproxy?.independentStreams === true;
  }

  start(): void {
    this.setTimeout(this.host.settings.clientTimeout);
    this.socket.resume();
    this.stream = this.host.openStream(this, null, true);
    this.stream.onStart();
  }

  /** Opaque bytes have no point at which stopping is safe. */
  drain(): void {}

  kill(failure: Failure): void {
    this.stream?.onClientFailure(failure);
  }

  sendInterim(): void {}

  switchToHttp(protocol: Protocol | undefined, bytes: Buffer): void {
    this.stream = null;
    this.timer.cancel();
    this.host.replace(this, protocol, bytes);
  }

  release(): void {
    this.stream = null;
    this.timer.cancel();
    this.socket.linger();
    this.host.onClosed(this);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    if (this.bytesReceived === 0)
      this.session.rememberHello(parseHello(buffer.subarray(start, end)));
    this.bytesReceived += end - start;
    this.touch();
    this.stream?.onClientData(buffer, start, end);
  }

  countUnseen(): number {
    return this.stream?.splicesRequest ? Infinity : 0;
  }

  onEnd(): void {
    this.stream?.onClientEnd(null);
  }

  onBlocked(): void {
    this.stream?.onClientBlocked();
  }

  onDrain(): void {
    this.touch();
    this.stream?.onClientDrain();
  }

  onError(code: string): void {
    this.kill(new Failure('client_aborted', code));
  }

  onTimer(): void {
    if (this.isStalling(true)) this.kill(new Failure('client_timeout', 'silent for too long'));
  }
}

export class RawUpstream extends RawConnection implements Upstream, UpstreamConnection {
  readonly multiplexed = false;
  uses = 0;
  bytesReceived = 0;
  private events: UpstreamEvents | null = null;

  constructor(
    socket: Socket,
    public host: UpstreamHost,
  ) {
    super(socket);
  }

  get available(): boolean {
    return this.uses === 0;
  }

  protected get isIndependent(): boolean {
    return this.host.responseLimits?.asHaproxy?.independentStreams === true;
  }

  open(events: UpstreamEvents): Upstream {
    this.uses++;
    this.events = events;
    return this;
  }

  shutdown(): void {
    this.end();
  }

  close(): void {
    this.release();
  }

  release(): void {
    this.events = null;
    this.timer.cancel();
    this.socket.close();
    this.host.onClosed(this);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.bytesReceived += end - start;
    this.touch();
    this.events?.onServerData(buffer, start, end);
  }

  countUnseen(): number {
    return this.events?.splicesResponse ? Infinity : 0;
  }

  onEnd(): void {
    this.events?.onServerEnd(null);
  }

  onBlocked(): void {
    this.events?.onServerBlocked();
  }

  onDrain(): void {
    this.touch();
    this.events?.onServerDrain();
  }

  onError(code: string): void {
    this.fail(new Failure('server_closed', code));
  }

  onTimer(): void {
    if (this.isStalling(true)) this.fail(new Failure('server_timeout', 'silent for too long'));
  }

  private fail(failure: Failure): void {
    const events = this.events;
    this.abort();
    events?.onServerFailure(failure);
  }
}
