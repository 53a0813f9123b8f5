// Turns a gRPC-Web request into a gRPC call, and the call's response back.
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import {
  ownHead,
  UNKNOWN_LENGTH,
  type RequestHead,
  type ResponseHead,
} from '../../http/message.js';
import type { BodySink } from '../../http/mux.js';
import type { GrpcWeb } from '../../model/generated/types.js';
import type { Exchange } from '../../stream/exchange.js';
import { Verdict, type FilterHooks } from '../../stream/filter.js';
import { NO_PAYLOAD } from '../../stream/flow.js';
import { readStatus } from '../../stream/grpc.js';
import { standardPage, type ReplyStyle } from '../../stream/replies.js';
import type { Stream } from '../../stream/stream.js';
import { describeInFields, MAX_MESSAGE_BYTES } from '../grpc-reply.js';
import type { FilterKind } from '../kind.js';
import { decoding, Encoder } from './text.js';

const WEB = /^application\/grpc-web(-text)?(\+proto)?$/;
const TEXT = /^application\/grpc-web-text(\+proto)?$/;
const GRPC = /^application\/grpc($|[+;])/;
const TRAILERS_FLAG = 0x80;
const BAD_TEXT = Buffer.from('Bad gRPC-web request, invalid base64 data.');
/** For the body of a response that is not gRPC's, which becomes its message. */
const TEXT_WAIT = 1000;

function trailersFrame({ fields }: Headers): Buffer {
  const text = fields.map((part, at) => (at % 2 === 0 ? `${part}:` : `${part}\r\n`)).join('');
  const frame = Buffer.alloc(5 + text.length);
  frame[0] = TRAILERS_FLAG;
  frame.writeUInt32BE(text.length, 1);
  frame.write(text, 5, 'latin1');
  return frame;
}

function unsize(head: RequestHead | ResponseHead): void {
  head.headers.remove('content-length');
  head.bodyLength = UNKNOWN_LENGTH;
}

class Call implements FilterHooks, ReplyStyle {
  private readonly wantsText: boolean;
  /** The one that the stream had. */
  private readonly style: ReplyStyle | null;

  constructor(
    private readonly stream: Stream,
    private readonly request: RequestHead,
  ) {
    this.wantsText = TEXT.test(request.headers.get('accept') ?? '');
    this.style = stream.replyStyle;
    stream.replyStyle = this;
  }

  onRequest(stream: Stream): Verdict {
    const { headers, bodyLength } = this.request;
    if (bodyLength !== 0) unsize(this.request);
    if (TEXT.test(headers.get('content-type') ?? '') && bodyLength !== 0)
      stream.transformRequestBody((next) => decoding(next, () => this.refuseText()));
    headers.set('content-type', 'application/grpc');
    headers.set('te', 'trailers');
    headers.set('grpc-accept-encoding', 'identity');
    return Verdict.Continue;
  }

  private refuseText(): void {
    const failure = new Failure('bad_request', 'its gRPC-Web text is not base64');
    this.stream.respond(ownHead(400), BAD_TEXT, failure);
    // If the response has begun, it can only be cut off.
    this.stream.fail(failure);
  }

  onResponse(stream: Stream): Verdict {
    const response = stream.response as ResponseHead;
    const { status, headers } = response;
    if (status !== 200 || !GRPC.test(headers.get('content-type') ?? '')) {
      this.awaitText(response, stream.clock.now + TEXT_WAIT);
      return Verdict.Pause;
    }
    this.label(headers);
    if (headers.has('grpc-status') && response.bodyLength === 0) return Verdict.Continue;
    unsize(response);
    stream.transformResponseBody((next) => this.framing(this.wantsText ? new Encoder(next) : next));
    return Verdict.Continue;
  }

  private framing(next: BodySink): BodySink {
    return {
      data: (buffer, start, end) => next.data(buffer, start, end),
      end: (trailers) => {
        if (trailers !== null) {
          const frame = trailersFrame(trailers);
          this.stream.grpcStatus = readStatus(trailers);
          next.data(frame, 0, frame.length);
        }
        next.end(null);
      },
    };
  }

  /** A client could not read such a response's body, so it gets the text as the call's message. */
  private awaitText(response: ResponseHead, deadline: number): void {
    const { stream } = this;
    const { bytes, complete } = stream.payload('response');
    if (!complete && bytes.length < MAX_MESSAGE_BYTES && stream.clock.now < deadline)
      return stream.awaitPayload(deadline, () => this.awaitText(response, deadline));
    describeInFields(response.headers, response.status, bytes);
    this.label(response.headers);
    response.headers.set('content-length', '0');
    response.bodyLength = 0;
    stream.transformResponseBody((next) => ({ data() {}, end: () => next.end(null) }));
    stream.resume();
  }

  private label(headers: Headers): void {
    headers.set('content-type', `application/grpc-web${this.wantsText ? '-text' : ''}+proto`);
    this.stream.grpcStatus = readStatus(headers);
  }

  pageFor(stream: Exchange, failure: Failure): [ResponseHead, Buffer] {
    return (
      this.style?.pageFor(stream, failure) ?? standardPage(stream, failure.status, failure.kind)
    );
  }

  adapt(stream: Exchange, head: ResponseHead, body: Buffer): Buffer {
    // The listener may reword it, and change its status.
    const text = this.style?.adapt(stream, head, body) ?? body;
    // Envoy leaves it to the client to infer the code of a reply that has no text.
    if (this.style === null || text.length > 0) describeInFields(head.headers, head.status, text);
    this.label(head.headers);
    return NO_PAYLOAD.bytes;
  }
}

export const create: FilterKind<GrpcWeb> = (_spec, { name }) => ({
  name,
  attach(stream: Stream) {
    const { request } = stream;
    const isWeb = request !== null && WEB.test(request.headers.get('content-type') ?? '');
    return isWeb ? new Call(stream, request) : null;
  },
});
