// The mux for an HTTP/1 connection to a server.
import { evidenceOf, Failure, type Progress } from '../failure.js';
import type { Headers } from '../headers.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../message.js';
import { RESPONSE_LIMITS } from '../mux.js';
import { Input, SerialUpstream } from '../serial-upstream.js';
import { isWebSocket } from '../websocket.js';
import { BodyReader } from './body-reader.js';
import { Framing } from './framing.js';
import { malformed } from './head-parser.js';
import { HeadReader, parseResponse } from './head-reader.js';
import { serializeRequest } from './serialize.js';
import { asksToClose, H1Writer } from './writer.js';

export class H1Upstream extends SerialUpstream {
  private readonly heads = new HeadReader(this.socket.driver.buffers);
  private readonly body = new BodyReader(this.heads);
  bytesReceived = 0;
  private readonly framing = new Framing();
  private readonly writer = new H1Writer(this.socket);
  private method = '';
  private upgradeAsked = false;
  /** A switch of protocols must have Sec-WebSocket-Accept. */
  private needsAccept = false;
  /** The client sends no body until the server has said something. */
  private expectsContinue = false;
  private answered = false;
  /** The driver's round when the head was written. */
  private writtenIn = 0;

  get bytesSent(): number {
    return this.writer.bytesSent;
  }

  get splices(): boolean {
    return this.writer.splices;
  }

  /** Leaving before the server's own deadline keeps a request from crossing its close. */
  protected override get idleLimit(): number {
    const seconds = this.framing.idleSeconds;
    return Math.max(seconds * 1000 - 1000, seconds * 500);
  }

  sendHead(head: RequestHead): void {
    const asHaproxy = this.host.responseLimits?.asHaproxy;
    const closes = asHaproxy?.close === true || head.closesServer === true || asksToClose(head);
    this.startRequest(!closes);
    this.framing.asHaproxy = asHaproxy;
    this.method = head.method;
    this.upgradeAsked = head.upgrade !== '';
    this.needsAccept = this.upgradeAsked && asHaproxy !== undefined && isWebSocket(head);
    this.expectsContinue = head.bodyLength !== 0 && head.headers.has('expect');
    this.answered = false;
    this.writer.beginBody(
      head.bodyLength === UNKNOWN_LENGTH ? 'chunked' : 'length',
      head.bodyLength,
    );
    this.writtenIn = this.socket.driver.round;
    const announced = this.keepAlive || this.host.pretendsKeepAlive === true;
    this.writer.head(
      serializeRequest(head, announced, asHaproxy !== undefined),
      head.headers.spellings ?? this.host.headerCase,
    );
  }

  data(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    if (this.writer.data(buffer, start, end)) this.touch();
  }

  end(trailers: Headers | null): void {
    this.writer.endBody(this.carried(trailers));
    this.requestEnded = true;
    this.touch();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.answered = true;
    this.bytesReceived += end - start;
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

  onTimer(): void {
    if (this.events === null) return this.close();
    const due = this.requestEnded || this.expectsContinue || this.input === Input.Tunnel;
    if (this.isStalling(due)) this.fail('server_timeout', 'the server was silent for too long');
  }

  private readHead(buffer: Buffer, at: number, end: number): number {
    const { headerCase, responseLimits = RESPONSE_LIMITS } = this.host;
    const limits = headerCase?.keeps ? { ...responseLimits, headerCase } : responseLimits;
    const head = this.heads.read(parseResponse, buffer, at, end, limits);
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
    const isAgreed = this.upgradeAsked && head.headers.has('upgrade');
    if (head.status === 101 && !isAgreed && !this.host.takesAnyUpgrade) {
      throw malformed('101 without an agreed upgrade');
    }
    const unproven = this.needsAccept && !head.headers.has('sec-websocket-accept');
    if (unproven && !this.framing.asHaproxy?.acceptViolations)
      throw malformed('a WebSocket handshake without its proof');
    if (!this.requestEnded) throw malformed('a tunnel opened before the request had ended');
    this.input = Input.Tunnel;
    this.writer.beginBody('close');
    this.events?.onServerHead(head);
  }

  private readBody(buffer: Buffer, at: number, end: number): number {
    const body = this.body;
    const next = body.read(buffer, at, end, RESPONSE_LIMITS);
    if (next > body.dataStart) this.events?.onServerData(buffer, body.dataStart, next);
    if (body.done) this.finishResponse(body.trailers, next < end);
    return next;
  }

  private carried(trailers: Headers | null): Headers | null {
    return trailers === null || this.host.dropsTrailers ? null : trailers;
  }

  private finishResponse(trailers: Headers | null, surplus: boolean): void {
    if (this.input !== Input.Body) return;
    this.input = Input.Idle;
    if (surplus) this.keepAlive = false;
    this.events?.onServerEnd(this.carried(trailers));
  }

  protected get progress(): Progress {
    if (this.answered) return 'answered';
    return this.writtenIn === this.socket.driver.round ? 'unsent' : 'unanswered';
  }
}
