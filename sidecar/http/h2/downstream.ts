// The mux for a client's HTTP/2 connection.
import { readLatin1 } from '../../net/latin1.js';
import { DownstreamLife, Stage } from '../downstream-life.js';
import type { Failure } from '../failure.js';
import type { DownstreamConnection, DownstreamEvents, DownstreamHost } from '../mux.js';
import type { Session } from '../session.js';
import { ClientStream } from './client-stream.js';
import { H2Connection } from './connection.js';
import type { Field } from './fields.js';
import { ErrorCode, MAX_31_BITS, PREFACE, protocolError, Setting } from './frames.js';

/** How long a warned client has to answer the ping that follows the warning. */
const WARNING_TIME = 1000;

export class H2Downstream extends H2Connection<ClientStream> implements DownstreamConnection {
  /** Streams whose first payload came in this read. Only those still open at its end need more than the default window. */
  readonly uploading: ClientStream[] = [];
  private readonly life = new DownstreamLife(this);
  private prefaceRead = 0;
  private accepted = 0;

  constructor(
    readonly session: Session,
    readonly host: DownstreamHost,
  ) {
    super(session.socket, host.settings.http2, host.settings.maxHeadBytes);
  }

  get streams(): DownstreamEvents[] {
    return [...this.byId.values()].flatMap(({ events }) => events ?? []);
  }

  get idle(): boolean {
    return this.byId.size === 0;
  }

  get delivering(): boolean {
    return this.byId.size > 0;
  }

  protected get lastAccepted(): number {
    return this.accepted;
  }

  start(): void {
    this.writer.settings(0, [
      [Setting.MaxStreams, this.settings.maxStreams],
      [Setting.ExtendedConnect, this.host.settings.asHaproxy?.hideWebsockets ? 0 : 1],
    ]);
    this.onNoStreams();
    this.socket.resume();
  }

  drain(): void {
    if (this.alive) this.life.warn(WARNING_TIME);
  }

  sendWarning(): void {
    this.writer.goAway(MAX_31_BITS, ErrorCode.NO_ERROR, '');
    this.ping();
  }

  sendRefusal(): void {
    this.writer.goAway(this.accepted, ErrorCode.NO_ERROR, '');
  }

  onDrained(): void {
    this.shut('closed', 'drained');
  }

  kill(failure: Failure): void {
    for (const events of this.streams) events.onClientFailure(failure);
    this.goAway(ErrorCode.NO_ERROR, failure.detail);
  }

  onCompleted(): void {
    this.glitches.forgive();
  }

  override onData(buffer: Buffer, start: number, end: number): void {
    if (this.prefaceRead < PREFACE.length) {
      const next = Math.min(end, start + PREFACE.length - this.prefaceRead);
      if (!PREFACE.startsWith(readLatin1(buffer, start, next), this.prefaceRead))
        return this.goAway(ErrorCode.PROTOCOL_ERROR, 'invalid preface');
      this.prefaceRead += next - start;
      start = next;
    }
    super.onData(buffer, start, end);
    while (this.uploading.length > 0) this.uploading.pop()?.widen();
  }

  /** A client that does not read gets nothing more done for it. */
  override onBlocked(): void {
    this.socket.pause();
  }

  override onDrain(): void {
    if (!this.socket.blocked) this.socket.resume();
    super.onDrain();
  }

  override onPing(acknowledges: boolean, buffer: Buffer, start: number): void {
    super.onPing(acknowledges, buffer, start);
    if (acknowledges && this.life.stage === Stage.Warned) this.life.finish();
  }

  onGoAway(): void {
    this.onWaste();
  }

  protected onSetting(): void {}

  protected override onKeepalive(): void {
    for (const events of this.streams) events.onClientPing?.();
  }

  protected override onGlitch(): void {
    this.session.addGlitch();
  }

  protected onNewStream(
    id: number,
    fields: readonly Field[] | null,
    blockSize: number,
    ends: boolean,
    valid: boolean,
  ): void {
    if ((id & 1) === 0) throw protocolError('a stream with an even id');
    this.lastStream = id;
    if (!valid)
      return this.onStreamError(id, ErrorCode.PROTOCOL_ERROR, 'a stream that depends on itself');
    if (this.life.stage === Stage.Finishing || this.byId.size >= this.settings.maxStreams) {
      this.sendReset(id, ErrorCode.REFUSED_STREAM);
      return this.onWaste();
    }
    const stream = new ClientStream(this, id);
    stream.bytesReceived = blockSize;
    this.accepted = id;
    this.byId.set(id, stream);
    this.life.onStream();
    stream.start(fields, ends);
    const { asHaproxy, maxRequests } = this.host.settings;
    if (this.session.streams >= (asHaproxy?.maxHttp2Streams ?? maxRequests)) this.drain();
  }

  protected onNoStreams(): void {
    this.life.onNoStreams();
  }

  protected onDeadline(): void {
    this.life.finish();
  }

  protected onClosed(): void {
    this.host.onClosed(this);
  }
}
