// The mux for an HTTP/2 connection to a server, which carries many requests at once.
import type { Socket } from '../../net/socket.js';
import {
  RESPONSE_LIMITS,
  type Upstream,
  type UpstreamConnection,
  type UpstreamEvents,
  type UpstreamHost,
} from '../mux.js';
import { UpstreamLife, type ReadyCallback } from '../upstream-life.js';
import { H2Connection } from './connection.js';
import { codeName, ErrorCode, MAX_31_BITS, PREFACE, protocolError, Setting } from './frames.js';
import { ServerStream } from './server-stream.js';

/**
 * Servers end a connection on which many streams are cancelled, and with it other clients' streams. One
 * that has stopped reading would have the heads pile up. So we move to a new connection well before.
 */
const MAX_CANCELS = 200;

export class H2Upstream extends H2Connection<ServerStream> implements UpstreamConnection {
  readonly multiplexed = true;
  allowsUpgrades = false;
  private readonly life: UpstreamLife;
  private peerMaxStreams = Infinity;
  /** Streams that we have reset, less one for each that has since ended without that. */
  private cancels = 0;

  constructor(
    socket: Socket,
    public host: UpstreamHost,
    onReady: ReadyCallback,
  ) {
    super(socket, host.http2, RESPONSE_LIMITS.maxHeadBytes);
    this.life = new UpstreamLife(this, onReady);
    this.sendPreface();
    this.writer.settings(0, [
      [Setting.EnablePush, 0],
      [Setting.StreamWindow, this.settings.streamWindow],
    ]);
  }

  override get mostStreams(): number {
    return Math.min(this.peerMaxStreams, this.settings.maxStreams);
  }

  get uses(): number {
    return this.life.uses;
  }

  get probedAt(): number {
    return this.life.probedAt;
  }

  get available(): boolean {
    return this.alive && this.life.takesStreams && this.byId.size < this.mostStreams;
  }

  get idle(): boolean {
    return this.byId.size === 0;
  }

  protected get lastAccepted(): number {
    return 0;
  }

  open(events: UpstreamEvents): Upstream {
    this.life.onStream();
    return new ServerStream(this, events);
  }

  /** Gives a stream its id, as it sends its head. */
  enter(stream: ServerStream): number {
    this.lastStream += this.lastStream === 0 ? 1 : 2;
    if (this.lastStream === MAX_31_BITS) this.life.finish();
    this.byId.set(this.lastStream, stream);
    return this.lastStream;
  }

  onAnswered(): void {
    this.glitches.forgive();
  }

  override remove(stream: ServerStream, code: ErrorCode | null): void {
    if (code !== null) this.cancels++;
    else if (this.cancels > 0) this.cancels--;
    if (this.cancels >= MAX_CANCELS) this.life.finish();
    super.remove(stream, code);
  }

  close(): void {
    this.life.finish();
    if (this.byId.size === 0) this.goAway(ErrorCode.NO_ERROR, '');
  }

  /** Empty settings must be acknowledged, as a ping must. But gRPC servers hang up on a client that pings often. */
  probe(since: number): void {
    if (this.life.probing || !this.alive || this.heardAt > since) return;
    this.life.onProbe();
    this.writer.settings(0, []);
  }

  override onData(buffer: Buffer, start: number, end: number): void {
    this.life.onHeard();
    super.onData(buffer, start, end);
  }

  override onSettings(buffer: Buffer, start: number, end: number): void {
    super.onSettings(buffer, start, end);
    this.life.onSettings();
    if (this.byId.size === 0 && this.alive) this.onNoStreams();
  }

  onGoAway(lastStream: number, code: number): void {
    this.life.finish();
    for (const stream of [...this.byId.values()]) {
      if (stream.id <= lastStream || stream.gone) continue;
      this.remove(stream, null);
      stream.onLost('reset', `GOAWAY with ${codeName(code)}`, ErrorCode.REFUSED_STREAM);
    }
    this.onWaste();
    this.close();
  }

  protected sendPreface(): void {
    this.socket.writeText(PREFACE);
  }

  protected onNewStream(): void {
    throw protocolError('headers on a stream that was never opened');
  }

  protected onSetting(setting: Setting, value: number): void {
    if (setting === Setting.MaxStreams) this.peerMaxStreams = value;
    else if (setting === Setting.ExtendedConnect) this.allowsUpgrades = value === 1;
    else if (setting === Setting.EnablePush && value !== 0)
      throw protocolError('a server that asks for pushes');
  }

  protected onNoStreams(): void {
    this.life.onNoStreams();
  }

  protected onDeadline(): void {
    this.close();
  }

  protected onClosed(detail: string): void {
    this.life.onClosed(detail);
  }
}
