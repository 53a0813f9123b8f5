// What the filter needs of a way to ask an authorization service.
import type { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { RequestHead, ResponseHead } from '../../http/message.js';
import type { Stream } from '../../stream/stream.js';
import type { Reply } from '../call.js';
import type { Struct } from '../metadata.js';

export interface Answer {
  readonly head: ResponseHead;
  readonly body: Buffer;
}

export type Decision = { readonly metadata?: Struct } & (
  | {
      readonly kind: 'allowed';
      readonly keepsRoute?: boolean;
      editResponse?(headers: Headers): void;
    }
  | ({ readonly kind: 'denied' } & Answer)
  /** The service says that it cannot decide, and how to refuse. A status of 0 is the filter's to choose. */
  | ({ readonly kind: 'error' } & Answer)
  /** It asks for a change that cannot be made. */
  | { readonly kind: 'invalid'; readonly why: string }
);

export interface CheckProtocol {
  /** `shown` has the request's headers that the service may see, and is the callee's to keep. */
  ask(stream: Stream, shown: Headers, body: Buffer): [RequestHead, Buffer];
  /** An approval's changes are made to the request. A failure is the lack of a verdict. */
  read(reply: Reply, stream: Stream): Decision | Failure;
  /** Drops the headers that only the service may set. */
  dropForged?(stream: Stream): void;
}
