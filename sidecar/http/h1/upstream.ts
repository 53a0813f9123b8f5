// The mux for an HTTP/1 connection to a server.
import type { Socket } from '../../net/socket.js';
import { Failure, type FailureKind, type Progress } from '../failure.js';
import type { Headers } from '../headers.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../message.js';
import {
  RESPONSE_LIMITS,
  type Upstream,
  type UpstreamConnection,
  type UpstreamEvents,
  type UpstreamHost,
} from '../mux.js';
import { asksToClose, evidenceOf, H1Connection } from './connection.js';
import { malformed } from './head-parser.js';
import type { Parse } from './head-reader.js';
import { serializeRequest } from './serialize.js';

/** What the server's next bytes would be. */
enum Input {
  /** Nothing is due, so anything is a fault. */
  Idle,
  Head,
  Body,
  Tunnel,
  Closed,
}

const parseResponse: Parse<ResponseHead> = (parser, buffer, start, end, limits) =>
  parser.response(buffer, start, end, limits);

export class H1Upstream extends H1Connection implements Upstream, UpstreamConnection {
  readonly multiplexed = false;
  uses = 0;
  private input = Input.Idle;
  private events: UpstreamEvents | null = null;
  private method = '';
  private upgradeAsked = false;
  /** The client sends no body until the server has said something. */
  private expectsContinue = false;
  private requestEnded = false;
  private keepAlive = true;
  private answered = false;
  /** The driver's round when the head was written. */
  private writtenIn = 0;

  constructor(
    socket: Socket,
    public host: UpstreamHost,
    /** False asks the server to close after its response. */
    private readonly reusable: boolean,
  ) {
    super(socket);
  }

  get available(): boolean {
    return this.events === null && this.input === Input.Idle;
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

  sendHead(head: RequestHead): void {
    this.input = Input.Head;
    this.method = head.method;
    this.upgradeAsked = head.upgrade !== '';
    this.expectsContinue = head.bodyLength !== 0 && head.headers.has('expect');
    this.requestEnded = this.answered = false;
    this.keepAlive = this.reusable && this.uses <= this.host.maxReuse && !asksToClose(head);
    this.outgoing = head.bodyLength === UNKNOWN_LENGTH ? 'chunked' : 'length';
    this.owed = head.bodyLength;
    this.writtenIn = this.socket.driver.round;
    const announced = this.keepAlive || this.host.pretendsKeepAlive === true;
    this.sendHeadText(serializeRequest(head, announced), this.host.headerCase);
  }

  override data(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    super.data(buffer, start, end);
  }

  end(trailers: Headers | null): void {
    this.endBody(trailers);
    this.requestEnded = true;
    this.touch();
  }

  shutdown(): void {
    this.keepAlive = false;
    this.socket.shutdown();
  }

  release(): void {
    this.events = null;
    const clean = this.input === Input.Idle && this.requestEnded && !this.socket.blocked;
    // Leaving before the server's own deadline keeps a request from crossing its close.
    const seconds = this.framing.idleSeconds;
    const allowed = Math.max(seconds * 1000 - 1000, seconds * 500);
    const idleTime = clean && this.keepAlive && allowed > 0 ? this.host.onIdle(this) : 0;
    if (idleTime === 0) return this.close();
    this.resume();
    this.timer.start(Math.min(idleTime, allowed));
  }

  abort(): void {
    this.socket.reset();
    this.close();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.answered = true;
    this.touch();
    let at = start;
    try {
      while (at < end) {
        if (this.input === Input.Head) at = this.readHead(buffer, at, end);
        else if (this.input === Input.Body) at = this.readBody(buffer, at, end);
        else if (this.input === Input.Tunnel) return this.events?.onServerData(buffer, at, end);
        else return this.fail('bad_response', 'bytes after the response');
      }
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.fail('bad_response', error.detail, evidenceOf(buffer, at, end));
    }
  }

  countUnseen(): number {
    if (!this.events?.splicesResponse) return 0;
    if (this.input === Input.Body) return this.body.payloadAhead;
    return this.input === Input.Tunnel ? Infinity : 0;
  }

  onEnd(): void {
    if (this.input === Input.Tunnel) {
      this.events?.onServerEnd(null);
    } else if (this.input === Input.Body && this.body.endsWithConnection) {
      this.finishResponse(null, false);
    } else if (this.events === null) {
      this.close();
    } else {
      this.fail('server_closed', this.answered ? 'closed within the response' : 'closed');
    }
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

  onTimer(): void {
    if (this.events === null) return this.close();
    const due = this.requestEnded || this.expectsContinue || this.input === Input.Tunnel;
    if (this.isStalling(due)) this.fail('server_timeout', 'the server was silent for too long');
  }

  private readHead(buffer: Buffer, at: number, end: number): number {
    const head = this.heads.read(parseResponse, buffer, at, end, RESPONSE_LIMITS);
    if (head === null) return end;
    const next = this.heads.next;
    this.framing.readResponse(head, this.method);
    if (head.tunnel) {
      this.openTunnel(head);
    } else if (head.status < 200) {
      if (head.status === 100) this.expectsContinue = false;
      this.events?.onServerInterim(head);
    } else {
      // A filter may change the head's length.
      const length = head.bodyLength;
      this.input = Input.Body;
      this.expectsContinue = false;
      this.keepAlive &&= this.framing.keepAlive;
      this.body.begin(length, this.framing.chunked);
      this.events?.onServerHead(head);
      if (length === 0) this.finishResponse(null, next < end);
    }
    return next;
  }

  private openTunnel(head: ResponseHead): void {
    if (head.status === 101 && !(this.upgradeAsked && head.headers.has('upgrade'))) {
      throw malformed('101 without an agreed upgrade');
    }
    if (!this.requestEnded) throw malformed('a tunnel opened before the request had ended');
    this.input = Input.Tunnel;
    this.outgoing = 'close';
    this.events?.onServerHead(head);
  }

  private readBody(buffer: Buffer, at: number, end: number): number {
    const body = this.body;
    const next = body.read(buffer, at, end, RESPONSE_LIMITS);
    if (next > body.dataStart) this.events?.onServerData(buffer, body.dataStart, next);
    if (body.done) this.finishResponse(body.trailers, next < end);
    return next;
  }

  private finishResponse(trailers: Headers | null, surplus: boolean): void {
    if (this.input !== Input.Body) return;
    this.input = Input.Idle;
    if (surplus) this.keepAlive = false;
    this.events?.onServerEnd(trailers);
  }

  private get progress(): Progress {
    if (this.answered) return 'answered';
    return this.writtenIn === this.socket.driver.round ? 'unsent' : 'unanswered';
  }

  private fail(kind: FailureKind, detail: string, evidence: Buffer | null = null): void {
    const events = this.events;
    const failure = new Failure(kind, detail, this.progress);
    failure.evidence = evidence;
    this.abort();
    events?.onServerFailure(failure);
  }
}
