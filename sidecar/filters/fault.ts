// Delays or fails requests on purpose.
import { Failure } from '../http/failure.js';
import { ownHead } from '../http/message.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';

export interface FaultSettings {
  readonly delay: number;
  /** Each is from 0 to 1. */
  readonly delayShare: number;
  readonly abortShare: number;
  readonly status: number | undefined;
  readonly grpcStatus: number | undefined;
}

export class FaultFilter implements Filter {
  readonly name = 'fault';

  constructor(private readonly settings: FaultSettings) {}

  attach(): FilterHooks {
    let timer: { cancel(): void } | null = null;
    const onRequest = (stream: Stream): Verdict => {
      const { delay, delayShare } = this.settings;
      if (delay === 0 || Math.random() >= delayShare) return this.abort(stream);
      timer = stream.clock.after(delay, () => {
        this.abort(stream);
        stream.resume();
      });
      return Verdict.Pause;
    };
    return { onRequest, onEnd: () => timer?.cancel() };
  }

  private abort(stream: Stream): Verdict {
    const { abortShare, status, grpcStatus } = this.settings;
    if (Math.random() >= abortShare) return Verdict.Continue;
    const failure = new Failure('fault_injected', 'by its route', 'answered', status);
    if (stream.grpc && grpcStatus !== undefined)
      stream.respond(
        ownHead(503, ['grpc-status', String(grpcStatus), 'grpc-message', 'proxy: fault_injected']),
        undefined,
        failure,
      );
    else if (status !== undefined) stream.fail(failure);
    return Verdict.Continue;
  }
}
