// One request on an HTTP/2 connection to a server.
import { Failure, type FailureKind, type Progress } from '../failure.js';
import type { Headers } from '../headers.js';
import {
  isBodiless,
  isWholeMessage,
  UNKNOWN_LENGTH,
  type RequestHead,
  type ResponseHead,
} from '../message.js';
import { RESPONSE_LIMITS, type Upstream, type UpstreamEvents } from '../mux.js';
import { acceptValue, isWebSocket } from '../websocket.js';
import { restoreDeclined } from './declined-upgrade.js';
import type { Field } from './fields.js';
import { ErrorCode } from './frames.js';
import { readResponse, readTrailers, requestFields } from './messages.js';
import { ServerReset } from './reset.js';
import { H2Stream } from './stream.js';
import type { H2Upstream } from './upstream.js';

enum Input {
  Nothing,
  /** There has been an interim response. */
  Head,
  Body,
  /** The response can have no body, and HAProxy drops one that it has. */
  Surplus,
  Tunnel,
}

export class ServerStream extends H2Stream implements Upstream {
  private input = Input.Nothing;
  /** As sent. */
  private method = '';
  private upgrade = '';
  private webSocketKey: string | undefined = undefined;
  private requestEnded = false;
  private expectsContinue = false;

  constructor(
    private readonly owner: H2Upstream,
    private events: UpstreamEvents | null,
  ) {
    super(owner, 0, owner.settings.streamWindow);
  }

  sendHead(head: RequestHead): void {
    let { headers } = head;
    this.method = head.method;
    this.expectsContinue = head.bodyLength !== 0 && headers.has('expect');
    const { defaultScheme, responseLimits } = this.owner.host;
    const asHaproxy = responseLimits?.asHaproxy !== undefined;
    // Any other request goes on without its offer to upgrade, as a server is free to ignore that.
    const upgradable = head.upgrade !== '' && head.method === 'GET' && head.bodyLength === 0;
    if (asHaproxy && head.upgrade !== '' && !(upgradable && this.owner.allowsUpgrades))
      return this.refuseUpgrade();
    if (upgradable && !this.owner.allowsUpgrades && isWebSocket(head))
      return this.fail('bad_response', 'the server has no extended CONNECT', 'answered');
    if (upgradable && this.owner.allowsUpgrades) {
      this.method = 'CONNECT';
      this.upgrade = head.upgrade.split(',', 1)[0];
      this.webSocketKey = headers.get('sec-websocket-key');
      headers = headers.clone();
      headers.remove('sec-websocket-key');
    }
    this.id = this.owner.enter(this);
    const list = requestFields(head, headers, defaultScheme, this.upgrade, asHaproxy);
    if (this.method !== 'CONNECT' && isWholeMessage(head)) this.sendLastFields(list, headers);
    else this.sendFields(list, headers);
  }

  override data(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    super.data(buffer, start, end);
  }

  /** A request for a tunnel leaves its stream open. */
  override end(trailers: Headers | null): void {
    if (this.method !== 'CONNECT' || this.input === Input.Tunnel) super.end(trailers);
    this.requestEnded = true;
    this.touch();
  }

  /** HTTP/2 has no way to say that but to cancel, and the client may well be waiting for its answer. */
  shutdown(): void {}

  /** The last bytes of a tunnel, or of a request that was answered early, stay on the connection until they have gone out. */
  release(): void {
    this.events = null;
    if (!this.hasQueue) this.leave(ErrorCode.CANCEL);
  }

  abort(): void {
    this.events = null;
    this.leave(ErrorCode.CANCEL);
  }

  onFields(fields: readonly Field[] | null, ends: boolean): void {
    let head: ResponseHead;
    this.touch();
    try {
      if (this.input >= Input.Body)
        return this.endInput(readTrailers(fields, ends, RESPONSE_LIMITS));
      head = readResponse(
        fields,
        ends,
        this.method,
        this.owner.host.responseLimits ?? RESPONSE_LIMITS,
      );
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return this.violate(ErrorCode.PROTOCOL_ERROR, error.detail);
    }
    if (head.status < 200) {
      if (this.countInterim()) this.owner.onWaste();
      this.input = Input.Head;
      if (head.status === 100) this.expectsContinue = false;
      return this.events?.onServerInterim(head);
    }
    if (this.upgrade !== '') restoreDeclined(head);
    this.input = head.tunnel ? Input.Tunnel : Input.Body;
    this.due = head.tunnel ? UNKNOWN_LENGTH : head.bodyLength;
    if (!head.tunnel && this.dropsPayload(head)) {
      this.input = Input.Surplus;
      this.due = UNKNOWN_LENGTH;
    }
    this.expectsContinue = false;
    this.inputEnded = ends;
    this.owner.onAnswered();
    if (head.tunnel && this.upgrade !== '') this.asSwitch(head);
    this.events?.onServerHead(head);
    if (ends) this.endInput(null);
  }

  onLost(cause: 'reset' | 'violation' | 'closed', detail: string, code: number): void {
    // A reset may follow a whole response, to say that the rest of the request is not wanted.
    const unanswered =
      cause === 'closed'
        ? 'unanswered'
        : code === ErrorCode.REFUSED_STREAM
          ? 'refused'
          : 'answered';
    const progress = this.input === Input.Nothing ? unanswered : 'answered';
    if (cause === 'reset') this.report(new ServerReset(detail, progress, code));
    else this.fail(cause === 'violation' ? 'bad_response' : 'server_closed', detail, progress);
  }

  onSilence(): void {
    const due = (this.requestEnded || this.expectsContinue) && !this.inputEnded && !this.paused;
    if (due || this.blocked)
      this.fail(
        'server_timeout',
        'the server was silent for too long',
        this.input === Input.Nothing ? 'unanswered' : 'answered',
      );
  }

  protected onPayload(buffer: Buffer, start: number, end: number): void {
    if (this.input < Input.Body) this.violate(ErrorCode.PROTOCOL_ERROR, 'data before the response');
    else if (this.input !== Input.Surplus) this.events?.onServerData(buffer, start, end);
  }

  protected onInputEnd(trailers: Headers | null): void {
    if (this.input >= Input.Body) this.events?.onServerEnd(trailers);
    else if (!this.gone)
      this.violate(ErrorCode.PROTOCOL_ERROR, 'the stream ended before the response');
  }

  protected onBlocked(): void {
    this.events?.onServerBlocked();
  }

  protected onDrain(): void {
    if (this.events === null) this.release();
    else this.events.onServerDrain();
  }

  private dropsPayload({ status }: ResponseHead): boolean {
    return (
      isBodiless(this.method, status) && this.owner.host.responseLimits?.asHaproxy !== undefined
    );
  }

  /**
   * HAProxy resets the stream that it would have opened. A server may end the connection for that,
   * so here it is done only where no other stream would suffer, and the connection is not used again.
   */
  private refuseUpgrade(): void {
    const { owner } = this;
    if (owner.idle) {
      this.id = owner.enter(this);
      owner.close();
    }
    this.fail('bad_response', 'this upgrade cannot be made over HTTP/2', 'answered');
  }

  /** Makes the answer to an extended CONNECT into the 101 that HTTP/1 would give. */
  private asSwitch(head: ResponseHead): void {
    head.status = 101;
    head.reason = 'Switching Protocols';
    head.headers.set('upgrade', this.upgrade);
    if (this.webSocketKey !== undefined)
      head.headers.set('sec-websocket-accept', acceptValue(this.webSocketKey));
  }

  private fail(kind: FailureKind, detail: string, progress: Progress): void {
    this.report(new Failure(kind, detail, progress));
  }

  private report(failure: Failure): void {
    const { events } = this;
    this.abort();
    events?.onServerFailure(failure);
  }
}
