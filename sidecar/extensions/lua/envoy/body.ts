// A message's whole body, which a script waits for and may replace.
import {
  isBodiless,
  isWholeMessage,
  ownHead,
  RequestHead,
  UNKNOWN_LENGTH,
} from '../../../http/message.js';
import type { Args } from '../vm/args.js';
import { handle, WAIT, type Outcome } from '../vm/values.js';
import { envoyClass } from './class.js';
import type { Run } from './run.js';

/** Envoy's default limit on a buffer. */
export const MAX_BODY_BYTES = 1024 * 1024;
const MAX_NEW_BODY_BYTES = 16 * 1024 * 1024;
const BODY_TIMEOUT = 300_000;

function bytesOf({ stream, direction }: Run): Buffer {
  return stream.payload(direction).bytes;
}

const BUFFER = envoyClass('Buffer', {
  length: (run) => bytesOf(run).length,
  getBytes(run, args) {
    const bytes = bytesOf(run);
    const start = args.integer(1);
    const end = start + args.integer(2);
    if (start < 0 || end < start || end > bytes.length)
      throw new Error('index/length must be >= 0 and (index + length) must be <= buffer size');
    return bytes.subarray(start, end);
  },
  setBytes({ stream, direction, head }, args) {
    const bytes = args.view(1);
    if (bytes.length > MAX_NEW_BODY_BYTES)
      throw new Error(`a body can have at most ${MAX_NEW_BODY_BYTES} bytes`);
    const method = stream.request?.method ?? '';
    if (!(head instanceof RequestHead) && isBodiless(method, head.status)) return 0;
    stream.replacePayload(direction, bytes);
    head.ended = false;
    if (head.bodyLength !== UNKNOWN_LENGTH) {
      head.bodyLength = bytes.length;
      head.headers.set('content-length', String(bytes.length));
    }
    return bytes.length;
  },
});

/** Returns whether all of it is there. If not, the script is woken when there is more, or ended. */
function gather(run: Run): boolean {
  const { stream, direction, head, job } = run;
  const isRequest = direction === 'request';
  // One byte more tells a body that fits from one that does not.
  if (isRequest) stream.keepRequestPayload(MAX_BODY_BYTES + 1);
  else stream.keepResponsePayload(MAX_BODY_BYTES + 1);
  const { bytes, complete } = stream.payload(direction);
  if (Math.max(head.bodyLength, bytes.length) > MAX_BODY_BYTES) {
    run.refuse('wants a body that is too large', isRequest ? 413 : 500);
    return false;
  }
  if (complete) return true;
  const deadline = (run.bodyDeadline ??= stream.clock.now + BODY_TIMEOUT);
  if (stream.clock.now >= deadline) {
    run.refuse('has waited too long for a body', isRequest ? 408 : 504);
    return false;
  }
  if (isRequest && head.headers.get('expect')?.toLowerCase() === '100-continue') {
    head.headers.remove('expect');
    stream.sendInterim(ownHead(100));
  }
  stream.awaitPayload(deadline, () => job.wake());
  return false;
}

export function body(run: Run, args: Args): Outcome {
  const { head, job } = run;
  if (!job.mayWait) throw new Error("it is not supported for a response of the sidecar's own");
  const isTunnel =
    head instanceof RequestHead ? head.upgrade !== '' || head.method === 'CONNECT' : head.tunnel;
  // The bytes of a tunnel have no end to wait for.
  if (isTunnel && head.bodyLength <= 0) return undefined;
  run.hasBody ||= isWholeMessage(head) || gather(run);
  if (!run.hasBody) return job.halted ? undefined : WAIT;
  return bytesOf(run).length > 0 || args.flag(1) ? handle(BUFFER, run) : undefined;
}
