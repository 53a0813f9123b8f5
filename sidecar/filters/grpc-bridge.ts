// Lets an HTTP/1 client, which reads no trailers, make a unary gRPC call.
import { Failure } from '../http/failure.js';
import { reasonFor, UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../http/message.js';
import type { BodySink } from '../http/mux.js';
import type { GrpcBridge } from '../model/generated/types.js';
import { Verdict, type FilterHooks } from '../stream/filter.js';
import { readStatus } from '../stream/grpc.js';
import type { Stream } from '../stream/stream.js';
import type { FilterKind } from './kind.js';
import { rerouted } from './reroute.js';

const GRPC = /^application\/grpc($|\+)/;
const PROTOBUF = 'application/x-protobuf';
const PREFIX_BYTES = 5;
const MAX_BYTES = 4 * 1024 * 1024;
/** The listener's and the route's timeouts usually end a wait long before this. */
const LONGEST_WAIT = 3_600_000;

/** A message's length goes ahead of it, so all of it is waited for. */
function framing(stream: Stream, next: BodySink): BodySink {
  const chunks = [Buffer.alloc(PREFIX_BYTES)];
  let length = 0;
  return {
    data(buffer, start, end) {
      length += end - start;
      if (length <= MAX_BYTES) chunks.push(Buffer.from(buffer.subarray(start, end)));
      else stream.fail(new Failure('bad_request', 'its message is too large', 'answered', 413));
    },
    end(trailers) {
      const frame = Buffer.concat(chunks);
      frame.writeUInt32BE(length, 1);
      next.data(frame, 0, frame.length);
      next.end(trailers);
    },
  };
}

class Call implements FilterHooks {
  private kind: 'other' | 'grpc' | 'bare' = 'other';

  constructor(private readonly spec: GrpcBridge) {}

  onRequest(stream: Stream): Verdict {
    const request = stream.request as RequestHead;
    const type = request.headers.get('content-type') ?? '';
    if (GRPC.test(type)) this.kind = 'grpc';
    else if (this.spec.bareMessages && type === PROTOBUF) this.kind = 'bare';
    else return Verdict.Continue;
    if (this.spec.dropQuery) request.target = request.target.split('?', 1)[0];
    if (this.kind === 'grpc') return Verdict.Continue;
    request.headers.set('content-type', 'application/grpc');
    request.headers.remove('content-length');
    request.bodyLength = UNKNOWN_LENGTH;
    stream.transformRequestBody((next) => framing(stream, next));
    return rerouted(stream);
  }

  onResponse(stream: Stream): Verdict {
    const response = stream.response as ResponseHead;
    if (this.kind === 'other') return Verdict.Continue;
    // One byte more tells a body that fits from one that does not.
    stream.keepResponsePayload(MAX_BYTES + 1);
    this.gather(stream, response, stream.clock.now + LONGEST_WAIT);
    return Verdict.Pause;
  }

  private gather(stream: Stream, response: ResponseHead, deadline: number): void {
    const { bytes, complete, trailers } = stream.payload('response');
    if (bytes.length > MAX_BYTES)
      return stream.fail(new Failure('bad_response', 'it is too large to bridge', 'answered', 500));
    if (!complete && stream.clock.now >= deadline)
      return stream.fail(new Failure('server_timeout', 'the response did not end in time'));
    if (!complete)
      return stream.awaitPayload(deadline, () => this.gather(stream, response, deadline));
    const { headers } = response;
    for (const name of ['grpc-status', 'grpc-message']) {
      const value = trailers?.get(name);
      if (value !== undefined) headers.set(name, value);
    }
    if (trailers?.has('grpc-status') && readStatus(trailers) !== 0) {
      response.status = 503;
      response.reason = reasonFor(503);
    }
    const body = this.kind === 'bare' ? Buffer.from(bytes.subarray(PREFIX_BYTES)) : bytes;
    response.bodyLength = body.length;
    headers.set('content-length', String(body.length));
    if (body !== bytes) stream.replacePayload('response', body);
    stream.dropTrailers('response');
    stream.resume();
  }
}

export const create: FilterKind<GrpcBridge> = (spec, { name }) => ({
  name,
  attach: ({ request }) => (request?.version.startsWith('1') ? new Call(spec) : null),
});
