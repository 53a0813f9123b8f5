// Holds a request until all its body has come, and refuses one that is too large.
import { Failure } from '../http/failure.js';
import { ownHead, UNKNOWN_LENGTH, type RequestHead } from '../http/message.js';
import type { RequestBuffer } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { FilterKind } from './kind.js';

const MAX_BYTES = 2 ** 30;
/** The listener's and the route's timeouts usually end a wait long before this. */
const LONGEST_WAIT = 3_600_000;
const TOO_LARGE = Buffer.from('Payload Too Large');

class BufferFilter implements Filter, FilterHooks {
  readonly events = { refused: 0 };
  private readonly failure: Failure;

  constructor(
    readonly name: string,
    private readonly maxBytes: number,
  ) {
    this.failure = new Failure(
      'denied',
      `by filter ${name}: the body is too large`,
      'answered',
      413,
    );
  }

  attach({ request }: Stream): FilterHooks | null {
    if (request === null || request.bodyLength === 0) return null;
    return request.upgrade === '' && request.method !== 'CONNECT' ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    // One byte more tells a body that fits from one that does not.
    stream.keepRequestPayload(this.maxBytes + 1);
    this.gather(stream, stream.request as RequestHead, stream.clock.now + LONGEST_WAIT);
    return Verdict.Pause;
  }

  private gather(stream: Stream, request: RequestHead, deadline: number): void {
    if (stream.failure !== null) return;
    const { bytes, complete } = stream.payload('request');
    if (Math.max(request.bodyLength, bytes.length) > this.maxBytes) return this.refuse(stream);
    if (complete) return this.release(stream, request, bytes.length);
    if (stream.clock.now >= deadline)
      return stream.fail(new Failure('client_timeout', 'the body did not arrive in time'));
    if (request.headers.get('expect')?.toLowerCase() === '100-continue') {
      request.headers.remove('expect');
      stream.sendInterim(ownHead(100));
    }
    stream.awaitPayload(deadline, () => this.gather(stream, request, deadline));
  }

  private release(stream: Stream, request: RequestHead, length: number): void {
    // What an earlier filter will make of the body has a length that is not known yet.
    if (request.bodyLength === UNKNOWN_LENGTH && !stream.transformsRequestBody) {
      request.bodyLength = length;
      request.headers.set('content-length', String(length));
    }
    stream.resume();
  }

  private refuse(stream: Stream): void {
    this.events.refused++;
    stream.respond(ownHead(413, ['content-type', 'text/plain']), TOO_LARGE, this.failure);
  }
}

export const create: FilterKind<RequestBuffer> = ({ maxBytes = 0 }, site) => {
  if (maxBytes < 1 || maxBytes > MAX_BYTES)
    throw new FieldError(['maxBytes'], `must be from 1 to ${MAX_BYTES}`);
  return new BufferFilter(site.name, maxBytes);
};
