// The mux for a client's HTTP/1 connection: one request at a time, in order.
import { Connection } from '../connection.js';
import { evidenceOf, Failure } from '../failure.js';
import type { Headers } from '../headers.js';
import { isBodiless, UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../message.js';
import type {
  Downstream,
  DownstreamConnection,
  DownstreamEvents,
  DownstreamHost,
  HeaderCase,
} from '../mux.js';
import type { Session } from '../session.js';
import { BodyReader } from './body-reader.js';
import { Framing } from './framing.js';
import { CR, LF } from './head-parser.js';
import { HeadReader, parseRequest } from './head-reader.js';
import {
  serializeInterim,
  serializeResponse,
  serializeResponseAsHaproxy,
  type BodyFraming,
} from './serialize.js';
import { asksToClose, H1Writer } from './writer.js';

/** What the client's next bytes would be. */
enum Input {
  /** The start of a request. */
  Idle,
  Head,
  /** Payload. With no stream left, it is discarded. */
  Body,
  /** Something for after the response: a pipelined request, or a tunnel's first bytes. */
  Later,
  Tunnel,
  /** Nothing that we will read. */
  Ignored,
  Closed,
}

/** A draining connection is closed once idle this long. A busy one is told in a response instead. */
const DRAIN_GRACE = 500;

const PREFACE_START = 'PRI ';

export class H1Downstream extends Connection implements Downstream, DownstreamConnection {
  startedAt = 0;
  bytesReceived = 0;
  private readonly heads = new HeadReader(this.socket.driver.buffers);
  private readonly body = new BodyReader(this.heads);
  private readonly framing = new Framing();
  private readonly writer = new H1Writer(this.socket);
  private input = Input.Idle;
  private stream: DownstreamEvents | null = null;
  /** Of the request as it came, whatever filters make of it. */
  private method = '';
  private legacy = false;
  /** The client waits for a 100 before it sends its body. */
  private expectsContinue = false;
  private keepAlive = true;
  private draining = false;
  private clientEnded = false;
  /** The client has sent, or may yet send, bytes that we will not read. */
  private unreadInput = false;

  constructor(
    readonly session: Session,
    private readonly host: DownstreamHost,
    /** What has come of HTTP/2's preface; null once the client is known not to speak that. */
    private preface: string | null,
  ) {
    super(session.socket);
  }

  get streams(): DownstreamEvents[] {
    return this.stream === null ? [] : [this.stream];
  }

  get bytesSent(): number {
    return this.writer.bytesSent;
  }

  get splices(): boolean {
    return this.writer.splices;
  }

  /** As HAProxy sees it, the first request has begun with the connection. */
  private get awaitsFirstRequest(): boolean {
    const isNew = this.input === Input.Idle && this.session.streams === 0;
    return isNew && this.host.settings.asHaproxy !== undefined && !this.draining;
  }

  /** Its end is answered as that of an unfinished request is. */
  private get owesHead(): boolean {
    if (this.input === Input.Head) return true;
    return this.awaitsFirstRequest && !this.host.settings.asHaproxy?.ignoreProbes;
  }

  start(): void {
    this.awaitRequest();
    if (this.awaitsFirstRequest) this.timer.start(this.host.settings.requestTimeout);
  }

  drain(): void {
    this.draining = true;
    if (this.input !== Input.Idle || this.host.settings.keepIdleOnDrain) return;
    const idleFor = this.socket.driver.clock.now - this.startedAt;
    this.timer.start(Math.max(0, DRAIN_GRACE - idleFor));
  }

  kill(failure: Failure): void {
    if (this.stream !== null) this.fail(failure);
    else this.close();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    if (this.preface !== null) return this.detect(this.preface, buffer, start, end);
    let at = start;
    try {
      while (at < end) {
        if (this.input === Input.Idle || this.input === Input.Head) {
          at = this.readHead(buffer, at, end);
        } else if (this.input === Input.Body) {
          at = this.readBody(buffer, at, end);
        } else {
          return this.readBeyond(buffer, at, end);
        }
      }
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      error.evidence = evidenceOf(buffer, at, end);
      if (this.host.settings.asHaproxy !== undefined) this.session.addGlitch();
      this.fail(error);
    }
  }

  countUnseen(): number {
    if (!this.stream?.splicesRequest) return 0;
    if (this.input === Input.Body) return this.body.payloadAhead;
    return this.input === Input.Tunnel ? Infinity : 0;
  }

  onEnd(): void {
    this.clientEnded = true;
    if (this.owesHead)
      this.failHead(new Failure('client_aborted', 'closed within the head', 'answered', 400));
    else if (this.stream === null) this.close();
    else if (this.input === Input.Body)
      this.fail(new Failure('client_aborted', 'closed within the body', 'answered', 400));
    else if (this.input === Input.Tunnel) this.stream.onClientEnd(null);
    else this.stream.onClientShutdown();
  }

  onBlocked(): void {
    this.touch();
    this.stream?.onClientBlocked();
  }

  onDrain(): void {
    if (this.stream !== null) {
      this.touch();
      this.stream.onClientDrain();
    } else if (this.input === Input.Later) {
      this.awaitRequest();
    }
  }

  onError(code: string): void {
    this.kill(new Failure('client_aborted', code));
  }

  onTimer(): void {
    if (this.owesHead) {
      this.failHead(new Failure('client_timeout', 'the head did not arrive in time'));
    } else if (this.stream === null) {
      this.close();
    } else if (this.isStalling(this.input === Input.Body || this.input === Input.Tunnel)) {
      if (this.expectsContinue) this.touch();
      else this.fail(new Failure('client_timeout', 'the client was silent for too long'));
    }
  }

  sendInterim(head: ResponseHead): void {
    if (head.status === 100) this.expectsContinue = false;
    if (!this.legacy) this.writer.head(serializeInterim(head, '1.1'), this.spellingOf(head));
    this.touch();
  }

  sendHead(head: ResponseHead): void {
    if (head.tunnel) return this.openTunnel(head);
    const outgoing = this.chooseFraming(head);
    // Whether a body that was never asked for will follow is anybody's guess.
    if (this.draining || outgoing === 'close' || this.expectsContinue || asksToClose(head))
      this.keepAlive = false;
    this.expectsContinue = false;
    this.writer.beginBody(outgoing, head.bodyLength);
    if (this.host.settings.asHaproxy !== undefined) {
      const version = this.legacy ? '1.0' : '1.1';
      const relayed = serializeResponseAsHaproxy(head, version, outgoing, this.keepAlive);
      return this.writer.head(relayed, this.spellingOf(head));
    }
    // RFC 9110 has a proxy send its own version. HAProxy passes the server's on.
    const passedOn =
      head.version === '1.0' && this.host.settings.lenient === true && outgoing !== 'chunked';
    const legacy = this.legacy || passedOn;
    const text = serializeResponse(head, legacy ? '1.0' : '1.1', outgoing, this.keepAlive);
    this.writer.head(text, this.spellingOf(head));
  }

  get satisfied(): boolean {
    return this.writer.satisfied;
  }

  data(buffer: Buffer, start: number, end: number): void {
    if (this.writer.data(buffer, start, end)) this.touch();
  }

  private carried(trailers: Headers | null): Headers | null {
    return trailers === null || this.host.settings.dropsTrailers ? null : trailers;
  }

  end(trailers: Headers | null): void {
    this.writer.endBody(this.carried(trailers));
  }

  release(): void {
    this.stream = null;
    this.paused = false;
    if (!this.keepAlive || this.clientEnded) {
      this.close();
    } else if (this.input === Input.Body) {
      this.socket.resume();
      this.touch();
    } else {
      this.awaitRequest();
    }
  }

  abort(): void {
    this.stream = null;
    // Where framing shows that the body is cut short, the client may have all that came before.
    if (!this.writer.showsCut || this.socket.blocked) this.socket.reset();
    this.close();
  }

  /** No HTTP/1 request has the method PRI, so those letters and a space tell the two apart. */
  private detect(seen: string, buffer: Buffer, start: number, end: number): void {
    this.preface = null;
    if (seen === '' && buffer[start] !== PREFACE_START.charCodeAt(0))
      return this.onData(buffer, start, end);
    const bytes = Buffer.concat([Buffer.from(seen), buffer.subarray(start, end)]);
    const text = bytes.toString('latin1', 0, PREFACE_START.length);
    if (text === PREFACE_START) {
      this.input = Input.Closed;
      this.timer.cancel();
      this.host.replace(this, 'http2', bytes);
    } else if (PREFACE_START.startsWith(text)) {
      this.preface = text;
      if (seen === '') this.timer.start(this.host.settings.requestTimeout);
    } else if (seen === '') {
      this.onData(buffer, start, end);
    } else {
      this.socket.pushBack(bytes);
      this.socket.resume();
    }
  }

  private awaitRequest(): void {
    if (this.socket.blocked) {
      // A client that does not read its responses gets no more of them.
      this.input = Input.Later;
      return this.touch();
    }
    this.input = Input.Idle;
    this.startedAt = this.socket.driver.clock.now;
    const { keepIdleOnDrain, keepAliveTimeout } = this.host.settings;
    this.timer.start(this.draining && !keepIdleOnDrain ? DRAIN_GRACE : keepAliveTimeout);
    this.socket.resume();
  }

  private readHead(buffer: Buffer, at: number, end: number): number {
    const settings = this.host.settings;
    const first = this.input === Input.Idle;
    if (first) {
      if (buffer[at] === CR || buffer[at] === LF) return at + 1;
      this.input = Input.Head;
      this.startedAt = this.socket.driver.clock.now;
      this.bytesReceived = 0;
      this.writer.bytesSent = 0;
      this.method = '';
      this.legacy = this.expectsContinue = false;
    }
    const head = this.heads.read(parseRequest, buffer, at, end, settings);
    const next = head === null ? end : this.heads.next;
    this.bytesReceived += next - at;
    if (head !== null) this.openStream(head);
    else if (this.restartsHeadTimeout(first)) this.timer.start(settings.requestTimeout);
    return next;
  }

  private restartsHeadTimeout(first: boolean): boolean {
    const { asHaproxy } = this.host.settings;
    if (asHaproxy === undefined) return first;
    const runsSinceAccept = this.session.streams === 0 && !this.draining;
    return asHaproxy.renewRequestTimeout === true || (first && !runsSinceAccept);
  }

  private openStream(head: RequestHead): void {
    this.method = head.method;
    const { lenient, hostFromTarget, asHaproxy } = this.host.settings;
    this.framing.asHaproxy = asHaproxy;
    this.framing.readRequest(head, lenient !== true, hostFromTarget);
    if (asHaproxy?.acceptViolations === true) this.noteViolation(head);
    this.legacy = head.version === '1.0';
    this.keepAlive =
      this.framing.keepAlive && this.session.streams + 1 < this.host.settings.maxRequests;
    if (asHaproxy?.close === true) this.keepAlive = false;
    const hasBody = head.bodyLength !== 0;
    if (hasBody) {
      this.body.begin(head.bodyLength, this.framing.chunked);
      this.expectsContinue = head.headers.get('expect')?.toLowerCase() === '100-continue';
    }
    this.input = hasBody ? Input.Body : Input.Later;
    this.setTimeout(this.host.settings.clientTimeout);
    const stream = (this.stream = this.host.openStream(this, head, false));
    if (!hasBody) stream.onClientEnd(null);
    stream.onStart();
  }

  private noteViolation({ violates, target }: RequestHead): void {
    if (violates !== true && !/[#\x80-\xff]/.test(target)) return;
    this.session.addGlitch();
    this.framing.countViolation();
  }

  private readBody(buffer: Buffer, at: number, end: number): number {
    const body = this.body;
    const next = body.read(buffer, at, end, this.host.settings);
    this.bytesReceived += next - at;
    this.expectsContinue = false;
    this.touch();
    if (next > body.dataStart) this.stream?.onClientData(buffer, body.dataStart, next);
    if (body.done && this.input === Input.Body) {
      this.input = Input.Later;
      if (this.stream !== null) this.stream.onClientEnd(this.carried(body.trailers));
      else this.awaitRequest();
    }
    return next;
  }

  private readBeyond(buffer: Buffer, at: number, end: number): void {
    if (this.input === Input.Tunnel) {
      this.bytesReceived += end - at;
      this.touch();
      this.stream?.onClientData(buffer, at, end);
    } else if (this.input === Input.Later) {
      this.unreadInput = true;
      this.socket.unread(buffer, at, end);
    }
  }

  private spellingOf({ headers }: ResponseHead): HeaderCase {
    return headers.spellings ?? this.host.settings.headerCase;
  }

  private chooseFraming(head: ResponseHead): BodyFraming {
    if (isBodiless(this.method, head.status)) return 'none';
    if (head.bodyLength !== UNKNOWN_LENGTH) return this.chunksNothing(head) ? 'chunked' : 'length';
    if (head.endsByClose === true) return 'close';
    return this.legacy || head.codings !== '' ? 'close' : 'chunked';
  }

  /** HAProxy gives no length to an empty HTTP/2 response that had none. */
  private chunksNothing({ ended, headers }: ResponseHead): boolean {
    if (!ended || this.legacy || this.host.settings.asHaproxy === undefined) return false;
    return !headers.has('content-length');
  }

  private openTunnel(head: ResponseHead): void {
    this.writer.head(serializeInterim(head, this.legacy ? '1.0' : '1.1'), this.spellingOf(head));
    this.input = Input.Tunnel;
    this.writer.beginBody('close');
    this.keepAlive = false;
    if (!this.paused) this.socket.resume();
    if (this.clientEnded) this.stream?.onClientEnd(null);
  }

  private failHead(failure: Failure): void {
    this.input = Input.Head;
    this.fail(failure);
  }

  private fail(failure: Failure): void {
    // A request that has no head yet still gets a stream, to be answered, counted and logged.
    if (this.input === Input.Head) this.stream = this.host.openStream(this, null, false);
    this.input = Input.Ignored;
    this.keepAlive = false;
    if (this.stream !== null) this.stream.onClientFailure(failure);
    else this.close();
  }

  private close(): void {
    if (this.input === Input.Closed) return;
    const quiet = (this.input === Input.Idle || this.input === Input.Later) && !this.unreadInput;
    if (quiet) this.socket.close();
    else this.socket.linger();
    this.input = Input.Closed;
    this.timer.cancel();
    this.host.onClosed(this);
  }
}
