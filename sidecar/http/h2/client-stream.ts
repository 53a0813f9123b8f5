// One request of a client's HTTP/2 connection.
import { ByteQueue } from '../../net/byte-queue.js';
import { Failure } from '../failure.js';
import type { Headers } from '../headers.js';
import {
  isBodiless,
  isWholeMessage,
  UNKNOWN_LENGTH,
  type RequestHead,
  type ResponseHead,
} from '../message.js';
import type { Downstream, DownstreamEvents } from '../mux.js';
import type { Session } from '../session.js';
import { acceptValue, isWebSocket, newKey } from '../websocket.js';
import { declinedFields } from './declined-upgrade.js';
import type { H2Downstream } from './downstream.js';
import type { Field } from './fields.js';
import { DEFAULT_WINDOW, ErrorCode } from './frames.js';
import { ANNOUNCED, appendFields, readRequest, readTrailers } from './messages.js';
import { H2Stream } from './stream.js';

enum Input {
  Body,
  /** The client has asked for a tunnel, and what it sends is kept until there is one. */
  Early,
  Tunnel,
}

/** A client that cancels sooner than this has made us work for nothing. */
const HASTY_RESET = 1000;

export class ClientStream extends H2Stream implements Downstream {
  readonly startedAt: number;
  /** Null once it is released. */
  events: DownstreamEvents | null = null;
  private input = Input.Body;
  private method = '';
  private upgrading = false;
  private webSocketKey = '';
  private bodiless = false;
  private hasPayload = false;
  private expectsContinue = false;
  /** At most a window's worth. */
  private early: ByteQueue | null = null;
  /** A head that waits for its end, which is about to come. To gRPC the two must be one frame. */
  private heldFields: string[] | null = null;
  private heldHeaders: Headers | null = null;

  constructor(
    private readonly owner: H2Downstream,
    id: number,
  ) {
    super(owner, id, DEFAULT_WINDOW);
    this.startedAt = owner.socket.driver.clock.now;
  }

  get session(): Session {
    return this.owner.session;
  }

  private get mayOutgrowWindow(): boolean {
    return !this.inputEnded && (this.due === UNKNOWN_LENGTH || this.due > DEFAULT_WINDOW);
  }

  start(fields: readonly Field[] | null, ends: boolean): void {
    const { host } = this.owner;
    let head: RequestHead;
    this.inputEnded = ends;
    try {
      head = readRequest(fields, ends, host.settings);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      // A request that has no head still gets a stream, to be answered, counted and logged.
      this.events = host.openStream(this, null, false);
      return this.refuse(error);
    }
    this.method = head.method;
    this.upgrading = head.upgrade !== '';
    if (this.upgrading || head.method === 'CONNECT') this.awaitTunnel(head);
    else this.due = head.bodyLength;
    this.expectsContinue = !ends && head.headers.has('expect');
    // Most gRPC calls send one small message, and would pay a write for a window that they never use.
    if (this.mayOutgrowWindow && !head.headers.has('te')) this.widen();
    this.setTimeout(host.settings.clientTimeout);
    const events = (this.events = host.openStream(this, head, false));
    if (ends || this.input === Input.Early) events.onClientEnd(null);
    events.onStart();
  }

  drain(): void {
    this.owner.drain();
  }

  refusal(head: ResponseHead): string | null {
    if (head.codings !== '') return 'a transfer coding that HTTP/2 cannot carry';
    if (!this.upgrading || !head.tunnel) return null;
    const proven =
      this.webSocketKey === '' ||
      head.headers.get('sec-websocket-accept') === acceptValue(this.webSocketKey);
    return proven ? null : 'a wrong Sec-WebSocket-Accept';
  }

  sendInterim(head: ResponseHead): void {
    if (this.countInterim() && this.owner.socket.blocked) return;
    if (head.status === 100) this.expectsContinue = false;
    this.sendFields(
      appendFields([':status', String(head.status)], head.headers, UNKNOWN_LENGTH),
      head.headers,
    );
    this.touch();
  }

  sendHead(head: ResponseHead): void {
    if (head.tunnel) return this.openTunnel(head);
    const { status, headers } = head;
    this.bodiless = isBodiless(this.method, status);
    this.expectsContinue = false;
    const length = this.bodiless ? (status === 204 ? UNKNOWN_LENGTH : ANNOUNCED) : head.bodyLength;
    const declined = this.upgrading && status < 300;
    const list = declined
      ? declinedFields(status)
      : [':status', status === 200 ? '200' : String(status)];
    appendFields(list, headers, length);
    // A filter may yet give a body or trailers to a head that came with none.
    if (!head.ended && !isWholeMessage(head)) return this.sendFields(list, headers);
    this.heldFields = list;
    this.heldHeaders = headers;
  }

  override data(buffer: Buffer, start: number, end: number): void {
    if (this.bodiless || start === end) return;
    if (this.heldFields !== null) this.sendHeld(false);
    super.data(buffer, start, end);
  }

  override end(trailers: Headers | null): void {
    if (this.heldFields !== null) this.sendHeld(trailers === null || trailers.count === 0);
    super.end(trailers);
  }

  override resume(): void {
    if (this.input !== Input.Early) super.resume();
  }

  /** With a queue, it stays on the connection until that has gone out. */
  release(): void {
    this.events = null;
    if (this.hasQueue) return;
    if (!this.gone) this.owner.onCompleted();
    this.leave(ErrorCode.NO_ERROR);
  }

  abort(): void {
    this.events = null;
    const cancels = this.input === Input.Tunnel || this.owner.host.settings.asHaproxy !== undefined;
    this.leave(cancels ? ErrorCode.CANCEL : ErrorCode.INTERNAL_ERROR);
  }

  onFields(fields: readonly Field[] | null, ends: boolean): void {
    let trailers: Headers;
    try {
      trailers = readTrailers(fields, ends, this.owner.host.settings);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return this.violate(ErrorCode.PROTOCOL_ERROR, error.detail);
    }
    this.endInput(trailers);
  }

  onLost(cause: 'reset' | 'violation' | 'closed', detail: string): void {
    this.events?.onClientFailure(
      new Failure(cause === 'violation' ? 'bad_request' : 'client_aborted', detail, 'answered', 0),
    );
    if (cause === 'reset' && this.owner.socket.driver.clock.now - this.startedAt < HASTY_RESET)
      this.owner.onWaste();
  }

  onSilence(): void {
    const due = !this.inputEnded && !this.paused && !this.expectsContinue;
    if (this.events === null) this.abort();
    else if (due || this.blocked)
      this.events.onClientFailure(
        new Failure('client_timeout', 'the client was silent for too long'),
      );
  }

  protected onPayload(buffer: Buffer, start: number, end: number): void {
    this.expectsContinue = false;
    if (!this.hasPayload && this.mayOutgrowWindow) this.owner.uploading.push(this);
    this.hasPayload = true;
    if (this.input !== Input.Early) this.events?.onClientData(buffer, start, end);
    else
      (this.early ??= new ByteQueue(this.owner.socket.driver.buffers)).append(buffer, start, end);
  }

  protected onInputEnd(trailers: Headers | null): void {
    if (this.input !== Input.Early) this.events?.onClientEnd(trailers);
  }

  protected onBlocked(): void {
    this.events?.onClientBlocked();
  }

  protected onDrain(): void {
    if (this.events === null) this.release();
    else this.events.onClientDrain();
  }

  private sendHeld(ends: boolean): void {
    const { heldFields, heldHeaders } = this;
    if (heldFields === null || heldHeaders === null) return;
    this.heldFields = this.heldHeaders = null;
    if (ends) this.sendLastFields(heldFields, heldHeaders);
    else this.sendFields(heldFields, heldHeaders);
  }

  private refuse(failure: Failure): void {
    if (failure.status === 0) this.violate(ErrorCode.PROTOCOL_ERROR, failure.detail);
    else this.events?.onClientFailure(failure);
  }

  private awaitTunnel(head: RequestHead): void {
    this.input = Input.Early;
    this.pause();
    if (isWebSocket(head)) head.headers.set('sec-websocket-key', (this.webSocketKey = newKey()));
  }

  private openTunnel({ status, headers }: ResponseHead): void {
    const { early } = this;
    headers.remove('sec-websocket-accept');
    this.sendFields(
      appendFields([':status', this.upgrading ? '200' : String(status)], headers, UNKNOWN_LENGTH),
      headers,
    );
    this.input = Input.Tunnel;
    this.early = null;
    this.resume();
    if (early !== null) this.events?.onClientData(early.buffer, early.start, early.end);
    if (this.inputEnded) this.events?.onClientEnd(null);
  }
}
