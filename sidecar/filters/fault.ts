// Delays or fails requests on purpose.
import { Failure } from '../http/failure.js';
import { ownHead } from '../http/message.js';
import type { Fault } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Slot } from '../rules/slot.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { everyField, type HeadTest } from './field-match.js';

/** Set on a stream that has been held on purpose. */
export const DELAYED = new Slot<true>();

interface FaultSettings {
  readonly delay: number;
  /** Each is from 0 to 1. */
  readonly delayShare: number;
  readonly abortShare: number;
  readonly status: number | undefined;
  readonly grpcStatus: number | undefined;
  readonly applies: HeadTest | undefined;
}

class FaultFilter implements Filter {
  constructor(
    readonly name: string,
    private readonly settings: FaultSettings,
  ) {}

  attach(): FilterHooks {
    let timer: { cancel(): void } | null = null;
    const onRequest = (stream: Stream): Verdict => {
      const { delay, delayShare, applies } = this.settings;
      if (stream.request !== null && applies?.(stream.request) === false) return Verdict.Continue;
      if (delay === 0 || Math.random() >= delayShare) return this.abort(stream);
      stream.state.set(DELAYED, true);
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

export function create(spec: Fault, { name }: { name: string }): Filter {
  const { delay = 0, delayPercent = 100, abortPercent = 100, abortStatus, abortGrpcStatus } = spec;
  const ranges = {
    delayPercent: [0, 100],
    abortPercent: [0, 100],
    abortStatus: [200, 599],
    abortGrpcStatus: [1, 16],
  };
  for (const [key, [least, most]] of Object.entries(ranges)) {
    const value = spec[key as keyof typeof ranges] ?? least;
    if (!(value >= least && value <= most))
      throw new FieldError([key], `must be from ${least} to ${most}`);
  }
  if (!delay && !abortStatus && !abortGrpcStatus)
    throw new Error('give a delay, or a status to abort with');
  return new FaultFilter(name, {
    delay,
    delayShare: delayPercent / 100,
    abortShare: abortPercent / 100,
    status: abortStatus,
    grpcStatus: abortGrpcStatus,
    applies: spec.fields && everyField(['fields'], spec.fields),
  });
}
