// W3C Trace Context in header fields, and the decision to sample.
import type { Headers } from '../../http/headers.js';

export interface Parent {
  readonly traceId: string;
  readonly spanId: string;
  readonly sampled: boolean;
}

const TRACEPARENT =
  /^(?!ff)([\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(-.*)?$/;

/** Null when the field is absent, repeated or malformed, which starts a new trace. */
export function extractParent(headers: Headers): Parent | null {
  const values = headers.getAll('traceparent');
  const parts = values.length === 1 ? TRACEPARENT.exec(values[0]) : null;
  if (parts === null || (parts[1] === '00' && parts[5] !== undefined)) return null;
  return { traceId: parts[2], spanId: parts[3], sampled: (parseInt(parts[4], 16) & 1) === 1 };
}

export function injectParent(headers: Headers, { traceId, spanId, sampled }: Parent): void {
  headers.set('traceparent', `00-${traceId}-${spanId}-${sampled ? '01' : '00'}`);
}

export type Sampler = (traceId: string, parent: Parent | null) => boolean;

/** The samplers of OTEL_TRACES_SAMPLER, deciding without the allocations of the SDK's. */
export function samplerFromEnv(env: NodeJS.ProcessEnv): Sampler {
  const name = env.OTEL_TRACES_SAMPLER || 'parentbased_always_on';
  const parts = /^(parentbased_)?(always_on|always_off|traceidratio)$/.exec(name);
  if (parts === null) throw new Error(`OTEL_TRACES_SAMPLER: "${name}" is not supported`);
  const ratio =
    { always_on: 1, always_off: 0 }[parts[2]] ?? Number(env.OTEL_TRACES_SAMPLER_ARG || 1);
  if (!(ratio >= 0 && ratio <= 1))
    throw new Error('OTEL_TRACES_SAMPLER_ARG: must be a number from 0 to 1');
  const followsParent = parts[1] !== undefined;
  // The last digits are the ones that the standard asks to be random.
  return (traceId, parent) =>
    followsParent && parent !== null
      ? parent.sampled
      : parseInt(traceId.slice(-13), 16) < ratio * 16 ** 13;
}
