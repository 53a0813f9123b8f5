// One request of a client's HTTP/3 connection.
import { Failure } from '../failure.js';
import type { Field } from '../h2/fields.js';
import { ANNOUNCED, appendFields, readRequest } from '../h2/messages.js';
import type { Headers } from '../headers.js';
import { isBodiless, UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../message.js';
import type { Downstream, DownstreamEvents } from '../mux.js';
import type { Session } from '../session.js';
import type { H3Downstream } from './downstream.js';
import { codeName, ErrorCode } from './frames.js';
import { H3Stream, Input, type Loss } from './stream.js';

/** A client that cancels sooner than this has made us work for nothing. */
const HASTY_RESET = 1000;

export class ClientStream extends H3Stream implements Downstream {
  readonly startedAt: number;
  /** Null before its head, and once it is released. */
  events: DownstreamEvents | null = null;
  private released = false;
  private endedWithHead = false;
  private method = '';
  private bodiless = false;
  private expectsContinue = false;

  constructor(
    private readonly owner: H3Downstream,
    id: number,
  ) {
    super(owner, id, owner.host.settings);
    this.startedAt = owner.socket.driver.clock.now;
    this.setTimeout(owner.host.settings.requestTimeout);
  }

  get session(): Session {
    return this.owner.session;
  }

  drain(): void {
    this.owner.drain();
  }

  refusal(head: ResponseHead): string | null {
    return head.codings === '' ? null : 'a transfer coding that HTTP/3 cannot carry';
  }

  sendInterim({ status, headers }: ResponseHead): void {
    if (this.isFull) return;
    if (status === 100) this.expectsContinue = false;
    this.sendFields(appendFields([':status', String(status)], headers, UNKNOWN_LENGTH), headers);
    this.touch();
  }

  sendHead({ status, headers, bodyLength }: ResponseHead): void {
    this.bodiless = isBodiless(this.method, status);
    this.expectsContinue = false;
    const announced = status === 204 ? UNKNOWN_LENGTH : ANNOUNCED;
    const length = this.bodiless ? announced : bodyLength;
    this.sendFields(appendFields([':status', String(status)], headers, length), headers);
  }

  override data(buffer: Buffer, start: number, end: number): void {
    if (!this.bodiless) super.data(buffer, start, end);
  }

  /** It stays on the connection until its queue has gone out. */
  release(): void {
    this.events = null;
    this.released = true;
    this.touch();
    if (this.hasOutput || this.gone) return;
    this.owner.onCompleted(this.id);
    this.leave(ErrorCode.NO_ERROR);
  }

  abort(): void {
    this.events = null;
    this.leave(ErrorCode.INTERNAL_ERROR);
  }

  onStopped(code: number): void {
    this.lose('reset', `the stream was stopped with ${codeName(code)}`, code);
  }

  onTimer(): void {
    const due = !this.inputEnded && !this.paused && !this.expectsContinue;
    if (this.released) this.abort();
    else if (this.events === null)
      this.refuse(new Failure('client_timeout', 'the head took too long'));
    else if (due || this.blocked)
      this.events.onClientFailure(
        new Failure('client_timeout', 'the client was silent for too long'),
      );
  }

  protected onHead(fields: readonly Field[] | null, ends: boolean): void {
    const { host } = this.owner;
    let head: RequestHead;
    this.input = Input.Body;
    if (this.released || this.events !== null) return;
    this.setTimeout(host.settings.clientTimeout);
    try {
      head = readRequest(fields, ends, host.settings);
      if (head.method === 'CONNECT' || head.upgrade !== '')
        throw new Failure('bad_request', 'no tunnel is made over HTTP/3', 'answered', 501);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return this.refuse(error);
    }
    head.version = '3.0';
    this.method = head.method;
    this.due = head.bodyLength;
    this.expectsContinue = !ends && head.headers.has('expect');
    const events = (this.events = host.openStream(this, head, false));
    this.endedWithHead = ends;
    if (ends) events.onClientEnd(null);
    events.onStart();
  }

  protected onBody(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    this.events?.onClientData(buffer, start, end);
  }

  protected onInputEnd(trailers: Headers | null): void {
    if (!this.endedWithHead) this.events?.onClientEnd(trailers);
  }

  protected onLost(cause: Loss, detail: string): void {
    const kind = cause === 'violation' ? 'bad_request' : 'client_aborted';
    this.events?.onClientFailure(new Failure(kind, detail, 'answered', 0));
    if (cause === 'reset' && this.owner.socket.driver.clock.now - this.startedAt < HASTY_RESET)
      this.owner.onWaste();
  }

  protected onBlocked(): void {
    this.events?.onClientBlocked();
  }

  protected onSent(wasBlocked: boolean): void {
    if (this.released) this.release();
    else if (wasBlocked) this.events?.onClientDrain();
  }

  /** A request that has no head still gets a stream, to be answered, counted and logged. */
  private refuse(failure: Failure): void {
    this.pause();
    this.events = this.owner.host.openStream(this, null, false);
    if (failure.status === 0) this.violate(failure.detail);
    else this.events.onClientFailure(failure);
  }
}
