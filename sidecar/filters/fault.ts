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
  readonly maxActive: number;
  readonly applies: HeadTest | undefined;
}

class FaultFilter implements Filter {
  constructor(
    readonly name: string,
    private readonly settings: FaultSettings,
  ) {}

  attach(): FilterHooks {
    return new Injection(this.settings);
  }
}

/** The filter's part in one stream. */
class Injection implements FilterHooks {
  private timer: { cancel(): void } | null = null;
  /** Of the listener's streams that are being delayed or aborted. Null unless this is one. */
  private tally: { active: number } | null = null;

  constructor(private readonly settings: FaultSettings) {}

  onRequest(stream: Stream): Verdict {
    const { delay, delayShare, applies } = this.settings;
    if (stream.request !== null && applies?.(stream.request) === false) return Verdict.Continue;
    if (delay === 0 || Math.random() >= delayShare) return this.abort(stream);
    if (!this.activate(stream)) return Verdict.Continue;
    stream.state.set(DELAYED, true);
    this.timer = stream.clock.after(delay, () => {
      this.abort(stream);
      this.deactivate();
      stream.resume();
    });
    return Verdict.Pause;
  }

  onEnd(): void {
    this.timer?.cancel();
    this.deactivate();
  }

  private deactivate(): void {
    if (this.tally !== null) this.tally.active--;
    this.tally = null;
  }

  /** False if too many are active. */
  private activate({ listener }: Stream): boolean {
    if (this.tally !== null) return true;
    const tally = listener.shared.part(`faults of ${listener.name}`, () => ({ active: 0 }));
    if (tally.active >= this.settings.maxActive) return false;
    tally.active++;
    this.tally = tally;
    return true;
  }

  private abort(stream: Stream): Verdict {
    const { abortShare, status, grpcStatus } = this.settings;
    if (Math.random() >= abortShare || !this.activate(stream)) return Verdict.Continue;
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
  if (!delay && !abortStatus && !abortGrpcStatus && !spec.abortGrpcOk)
    throw new Error('give a delay, or a status to abort with');
  return new FaultFilter(name, {
    delay,
    delayShare: delayPercent / 100,
    abortShare: abortPercent / 100,
    status: abortStatus,
    grpcStatus: spec.abortGrpcOk ? 0 : abortGrpcStatus,
    maxActive: spec.maxActive ?? Infinity,
    applies: spec.fields && everyField(['fields'], spec.fields),
  });
}
