// One stream's time with one version of a module: its calls, their timeouts, and what they leave to be done.
import { Failure } from '../../http/failure.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../../http/message.js';
import type { BodySink } from '../../http/mux.js';
import type { RuleContext } from '../../rules/context.js';
import { Stream } from '../../stream/stream.js';
import type { Transform } from './messages.js';
import { StreamView } from './stream-view.js';
import { bytesOf, isPromise } from './values.js';
import type { Version } from './version.js';

type Head = RequestHead | ResponseHead;

/** One run of a hook or an action. */
export class Call {
  pending = false;
  /** How it wants the stream to end. */
  ending: (() => void) | null = null;

  constructor(
    /** As in "onRequest", for the log. */
    readonly what: string,
    /** The message that waits for it. */
    readonly head: Head | null,
  ) {}
}

export class Visit {
  readonly view: StreamView;
  /** Null for what only looks like a stream to rules, as a health check does, and for one that is over. */
  readonly stream: Stream | null;
  /** The call that the stream is in, or waits for. */
  call: Call | null = null;
  private aborter: AbortController | null = null;
  private ended = false;

  constructor(
    readonly version: Version,
    readonly context: RuleContext,
  ) {
    this.view = new StreamView(this);
    this.stream = context instanceof Stream && !context.dry && !context.over ? context : null;
    if (this.stream === null) return;
    version.hold();
    context.state.onEnd(() => this.end());
  }

  get signal(): AbortSignal {
    this.aborter ??= new AbortController();
    if (this.ended) this.aborter.abort();
    return this.aborter.signal;
  }

  /** If the call is left pending, `onDone` runs when it no longer is. Null means that the stream cannot wait. */
  begin(call: Call, work: () => unknown, onDone: (() => void) | null): void {
    this.call = call;
    try {
      const result = work();
      if (!isPromise(result)) return;
      this.await(call, result, onDone ?? (() => {}));
      if (onDone === null) throw new Error('it returned a promise, and these rules cannot wait');
    } catch (error) {
      call.pending = false;
      this.blame(call, error);
    }
  }

  /** Does what the call has asked for. Returns whether the stream goes on. */
  conclude(): boolean {
    const ending = this.call?.ending;
    this.call = null;
    ending?.();
    return !ending;
  }

  answer(head: ResponseHead, body: Buffer): void {
    if (this.ended) return;
    if (this.call === null)
      throw new Error('only onRequest, onResponse and actions can respond, before they are done');
    this.call.ending ??= (): void => this.context.respond(head, body);
  }

  transform(head: Head, transform: Transform): void {
    const { stream } = this;
    if (stream === null || this.ended) return;
    if (this.call?.head !== head)
      throw new Error('only the hook or action that has this message can transform its body');
    if (head.bodyLength === 0 || (head === stream.response && head.tunnel)) return;
    head.bodyLength = UNKNOWN_LENGTH;
    head.headers.remove('content-length');
    const sinkBefore = (next: BodySink): BodySink => this.sinkOf(transform, next);
    if (head === stream.request) stream.transformRequestBody(sinkBefore);
    else stream.transformResponseBody(sinkBefore);
  }

  private sinkOf(transform: Transform, next: BodySink): BodySink {
    const pass = (piece: Buffer, last: boolean): void => {
      let bytes: Buffer;
      try {
        bytes = bytesOf(transform(piece, last) ?? '');
      } catch (error) {
        throw new Error(this.version.describe('transformBody', error), { cause: error });
      }
      if (bytes.length > 0) next.data(bytes, 0, bytes.length);
    };
    return {
      data: (buffer, start, end) => pass(Buffer.from(buffer.subarray(start, end)), false),
      end(trailers) {
        pass(Buffer.alloc(0), true);
        next.end(trailers);
      },
    };
  }

  private await(call: Call, promise: PromiseLike<unknown>, onDone: () => void): void {
    const { version } = this;
    const { timeout } = version.settings;
    let held = true;
    const settle = (): void => {
      if (!held) return;
      held = false;
      timer.cancel();
      version.release();
      call.pending = false;
      onDone();
    };
    const fail = (error: unknown): void => {
      // What has been aborted because the stream ended is no fault of the module's.
      if (!this.ended || (error as Error | null)?.name !== 'AbortError') this.blame(call, error);
      settle();
    };
    const timer = version.clock.after(timeout, () => fail(`it took more than ${timeout} ms`));
    call.pending = true;
    version.hold();
    Promise.resolve(promise).then(settle, fail);
  }

  private blame(call: Call, error: unknown): void {
    const detail = `module ${this.version.settings.name} failed in ${call.what}`;
    this.version.report(call.what, error);
    call.ending = (): void => this.context.fail(new Failure('internal_error', detail));
  }

  private end(): void {
    this.ended = true;
    this.aborter?.abort();
    this.version.release();
  }
}
