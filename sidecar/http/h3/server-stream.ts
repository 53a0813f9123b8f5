// One request on an HTTP/3 connection to a server.
import { Failure, type Progress } from '../failure.js';
import type { Field } from '../h2/fields.js';
import { ErrorCode as Http2Code } from '../h2/frames.js';
import { readResponse, requestFields } from '../h2/messages.js';
import { ServerReset } from '../h2/reset.js';
import type { Headers } from '../headers.js';
import type { RequestHead, ResponseHead } from '../message.js';
import { RESPONSE_LIMITS, type Upstream, type UpstreamEvents } from '../mux.js';
import { isWebSocket } from '../websocket.js';
import { ErrorCode } from './frames.js';
import { H3Stream, Input, type Loss } from './stream.js';
import type { H3Upstream } from './upstream.js';

/** gRPC takes its status from the code that HTTP/2 would have. */
const HTTP2_CODES: Record<number, Http2Code | undefined> = {
  [ErrorCode.REQUEST_REJECTED]: Http2Code.REFUSED_STREAM,
  [ErrorCode.REQUEST_CANCELLED]: Http2Code.CANCEL,
  [ErrorCode.EXCESSIVE_LOAD]: Http2Code.ENHANCE_YOUR_CALM,
};

export class ServerStream extends H3Stream implements Upstream {
  private method = '';
  private progress: Progress = 'unanswered';
  private requestEnded = false;
  private expectsContinue = false;

  constructor(
    private readonly owner: H3Upstream,
    id: number,
    private events: UpstreamEvents | null,
  ) {
    super(owner, id, RESPONSE_LIMITS);
  }

  sendHead(head: RequestHead): void {
    const { headers } = head;
    if (head.method === 'CONNECT' || isWebSocket(head))
      return this.report(new Failure('bad_response', 'no tunnel is made over HTTP/3'));
    this.method = head.method;
    this.expectsContinue = head.bodyLength !== 0 && headers.has('expect');
    this.sendFields(requestFields(head, headers, this.owner.host.defaultScheme), headers);
  }

  override data(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    super.data(buffer, start, end);
  }

  override end(trailers: Headers | null): void {
    super.end(trailers);
    this.requestEnded = true;
    this.touch();
  }

  /** HTTP/3 has no way to say that but to cancel, and the client may well be waiting for its answer. */
  shutdown(): void {}

  /** The last bytes of a whole request that was answered early stay on the connection until they have gone out. */
  release(): void {
    this.events = null;
    if (this.requestEnded && this.inputEnded && this.hasOutput) this.touch();
    else this.abort();
  }

  abort(): void {
    this.events = null;
    this.leave(ErrorCode.REQUEST_CANCELLED);
  }

  /** The server needs no more of the request. Its answer, or its reset, is still to come. */
  onStopped(): void {
    this.finishSending(true);
  }

  onTimer(): void {
    const due = (this.requestEnded || this.expectsContinue) && !this.inputEnded && !this.paused;
    if (due || this.blocked || this.events === null)
      this.report(
        new Failure('server_timeout', 'the server was silent for too long', this.progress),
      );
  }

  protected onHead(fields: readonly Field[] | null, ends: boolean): void {
    let head: ResponseHead;
    this.touch();
    try {
      head = readResponse(fields, ends, this.method, RESPONSE_LIMITS);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return this.violate(error.detail);
    }
    head.version = '3.0';
    this.progress = 'answered';
    if (head.status === 100 || head.status >= 200) this.expectsContinue = false;
    if (head.status < 200) {
      this.owner.onWaste();
      return this.events?.onServerInterim(head);
    }
    this.input = Input.Body;
    this.due = head.bodyLength;
    this.owner.onAnswered();
    this.events?.onServerHead(head);
  }

  protected onBody(buffer: Buffer, start: number, end: number): void {
    this.events?.onServerData(buffer, start, end);
  }

  protected onInputEnd(trailers: Headers | null): void {
    this.events?.onServerEnd(trailers);
  }

  protected onLost(cause: Loss, detail: string, code: number): void {
    if (cause === 'violation') return this.report(new Failure('bad_response', detail));
    if (cause === 'closed') return this.report(new Failure('server_closed', detail, this.progress));
    const refused = code === ErrorCode.REQUEST_REJECTED && this.progress === 'unanswered';
    const like = HTTP2_CODES[code] ?? Http2Code.INTERNAL_ERROR;
    this.report(new ServerReset(detail, refused ? 'refused' : 'answered', like));
  }

  protected onBlocked(): void {
    this.events?.onServerBlocked();
  }

  protected onSent(wasBlocked: boolean): void {
    if (this.events === null) this.abort();
    else if (wasBlocked) this.events.onServerDrain();
  }

  private report(failure: Failure): void {
    const { events } = this;
    this.abort();
    events?.onServerFailure(failure);
  }
}
