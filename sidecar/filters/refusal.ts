// Refuses a request with a text of the configuration's choosing, in place of the listener's error page.
import type { Failure } from '../http/failure.js';
import { ownHead } from '../http/message.js';
import { failureTrailers } from '../stream/grpc.js';
import type { Stream } from '../stream/stream.js';

/** What a grpc-message has in percent-encoding. */
const ESCAPED_IN_GRPC = /[^ -$&-~]+/gu;

export function refuseWithText(stream: Stream, failure: Failure, text: string): void {
  const head = ownHead(failure.status, ['content-type', 'text/plain']);
  if (stream.grpc) {
    const trailers = failureTrailers(failure.status, failure);
    trailers.set('grpc-message', text.replace(ESCAPED_IN_GRPC, encodeURIComponent));
    head.headers.fields.push(...trailers.fields);
  }
  stream.respond(head, Buffer.from(text), failure);
}
