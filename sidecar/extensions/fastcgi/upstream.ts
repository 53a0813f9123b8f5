// The mux for a connection to a FastCGI application, which has one request at a time.
import { evidenceOf, Failure, type Progress } from '../../http/failure.js';
import { malformed } from '../../http/h1/head-parser.js';
import { isBodiless, ownHead, UNKNOWN_LENGTH, type RequestHead } from '../../http/message.js';
import type { UpstreamHost } from '../../http/mux.js';
import { Input, SerialUpstream } from '../../http/serial-upstream.js';
import { ByteQueue } from '../../net/byte-queue.js';
import type { Socket } from '../../net/socket.js';
import { CgiHeadReader } from './head.js';
import {
  beginRequest,
  MAX_CONTENT,
  recordHeader,
  RecordReader,
  RecordType,
  type RecordEvents,
} from './records.js';

/** A script must be told its body's length first, so a body that has none is gathered, up to this. */
const MAX_GATHERED = 1024 * 1024;

/** What a request's head does not say. */
export interface Invocation {
  readonly params: Map<string, string>;
  readonly keepConnection: boolean;
  onStderr(text: string): void;
}

export class FastcgiUpstream extends SerialUpstream implements RecordEvents {
  /** For the next `sendHead`. */
  invocation: Invocation | null = null;
  protected progress: Progress = 'unsent';
  private readonly records = new RecordReader(this);
  private heads = new CgiHeadReader();
  private gathered: ByteQueue | null = null;
  private method = '';
  /** What is still to come of the response's body, or UNKNOWN_LENGTH. */
  private due = 0;
  /** The last record has been read, and the stream has not yet been told. */
  private ended = false;

  constructor(
    socket: Socket,
    host: UpstreamHost,
    reusable: boolean,
    /** For a request that is given no `invocation`. */
    private readonly invoke?: (head: RequestHead) => Invocation | null,
  ) {
    super(socket, host, reusable);
  }

  override close(): void {
    this.invocation = null;
    this.gathered = null;
    super.close();
  }

  sendHead(head: RequestHead): void {
    this.invocation ??= this.invoke?.(head) ?? null;
    const { invocation } = this;
    if (invocation === null)
      return this.fail('internal_error', 'the cluster has no FastCGI application to run it');
    this.startRequest(invocation.keepConnection);
    this.heads = new CgiHeadReader();
    this.method = head.method;
    this.progress = 'unsent';
    if (head.bodyLength !== UNKNOWN_LENGTH) this.begin(head.bodyLength);
    else this.gathered = new ByteQueue(this.socket.driver.buffers);
    // FastCGI has no interim responses, so the client would wait in vain.
    if (head.bodyLength !== 0 && head.headers.get('expect')?.toLowerCase() === '100-continue')
      this.events?.onServerInterim(ownHead(100));
  }

  data(buffer: Buffer, start: number, end: number): void {
    const { gathered } = this;
    if (gathered === null) return this.sendBody(buffer, start, end);
    if (gathered.length + end - start <= MAX_GATHERED) return gathered.append(buffer, start, end);
    this.report(new Failure('bad_request', 'a body this large needs a length', 'answered', 411));
  }

  end(): void {
    const { gathered } = this;
    if (gathered !== null) {
      this.gathered = null;
      this.begin(gathered.length);
      this.sendBody(gathered.buffer, gathered.start, gathered.end);
      gathered.release();
    }
    this.requestEnded = true;
    if (!this.running) return;
    this.socket.writeText(recordHeader(RecordType.Stdin, 0));
    this.touch();
  }

  override release(): void {
    this.invocation = null;
    super.release();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.progress = 'answered';
    this.touch();
    let at = start;
    try {
      while (at < end && this.running && !this.ended) at = this.records.read(buffer, at, end);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return this.fail('bad_response', error.detail, evidenceOf(buffer, start, end));
    }
    if (this.ended) this.finishResponse(at < end);
    else if (at < end) this.fail('bad_response', 'bytes after the response');
  }

  onStdout(buffer: Buffer, start: number, end: number): void {
    const at = this.input === Input.Head ? this.readHead(buffer, start, end) : start;
    // What a script prints beyond its Content-Length, or after HEAD, is no part of the response.
    const size = this.due === UNKNOWN_LENGTH ? end - at : Math.min(end - at, this.due);
    if (size === 0) return;
    if (this.due !== UNKNOWN_LENGTH) this.due -= size;
    this.events?.onServerData(buffer, at, at + size);
  }

  onStderr(buffer: Buffer, start: number, end: number): void {
    this.invocation?.onStderr(buffer.toString('latin1', start, end));
  }

  onEndRequest(protocolStatus: number): void {
    if (protocolStatus !== 0)
      throw malformed(`the application refused the request, with status ${protocolStatus}`);
    if (this.input === Input.Head) throw malformed('the output ended within the head');
    if (this.due > 0) throw malformed('the body is shorter than its Content-Length');
    this.ended = true;
  }

  onEnd(): void {
    if (this.events === null) this.close();
    else this.fail('server_closed', 'closed before the end of the request');
  }

  onTimer(): void {
    if (this.events === null) this.close();
    else if (this.isStalling(this.requestEnded))
      this.fail('server_timeout', 'the application was silent for too long');
  }

  private get running(): boolean {
    return this.input === Input.Head || this.input === Input.Body;
  }

  private begin(bodyLength: number): void {
    const { params } = this.invocation as Invocation;
    if (!params.has('CONTENT_LENGTH')) params.set('CONTENT_LENGTH', String(bodyLength));
    this.progress = 'unanswered';
    this.socket.writeText(beginRequest(params, this.keepAlive));
  }

  private sendBody(buffer: Buffer, start: number, end: number): void {
    for (let at = start; at < end && this.running; at += MAX_CONTENT) {
      const size = Math.min(MAX_CONTENT, end - at);
      this.socket.writeText(recordHeader(RecordType.Stdin, size));
      this.socket.write(buffer, at, at + size);
      this.touch();
    }
  }

  /** Returns the position after what it has taken. */
  private readHead(buffer: Buffer, start: number, end: number): number {
    const head = this.heads.read(buffer, start, end);
    if (head === null) return end;
    if (isBodiless(this.method, head.status)) head.bodyLength = 0;
    this.due = head.bodyLength;
    this.input = Input.Body;
    this.events?.onServerHead(head);
    return this.heads.next;
  }

  private finishResponse(surplus: boolean): void {
    this.ended = false;
    this.input = Input.Idle;
    if (surplus || !this.requestEnded) this.keepAlive = false;
    this.events?.onServerEnd(null);
  }
}
