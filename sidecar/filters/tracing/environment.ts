// Reads the OTEL_* variables that say what to sample, how to propagate, and where to export.
import { messageOf } from '../../base/diagnostics.js';
import {
  oneOf,
  OTLP_PROTOCOLS,
  PROPAGATORS,
  type PropagatorName,
  type TracingPlan,
} from '../../stream/tracing.js';
import type { Collector } from '../../telemetry/traces/span-exporter.js';
import { hasCollector } from './filter.js';
import type { Policy } from './policy.js';

const SAMPLERS = ['always_on', 'always_off', 'traceidratio'].flatMap((name) => [
  name,
  `parentbased_${name}`,
]);

function words<T extends string>(
  env: NodeJS.ProcessEnv,
  variable: string,
  choices: readonly T[],
): T[] {
  const given = (env[variable] ?? '').split(',').map((word) => word.trim().toLowerCase());
  try {
    return given.filter((word) => word !== '').map((word) => oneOf(choices, word));
  } catch (error) {
    throw new Error(`${variable}: ${messageOf(error)}`, { cause: error });
  }
}

export function policyFrom(env: NodeJS.ProcessEnv): Policy {
  const [sampler = 'parentbased_always_on'] = words(env, 'OTEL_TRACES_SAMPLER', SAMPLERS);
  const ratio = sampler.endsWith('ratio')
    ? Number(env.OTEL_TRACES_SAMPLER_ARG || 1)
    : Number(sampler.endsWith('on'));
  if (!(ratio >= 0 && ratio <= 1))
    throw new Error('OTEL_TRACES_SAMPLER_ARG: must be a number from 0 to 1');
  return {
    ratio,
    followsParent: sampler.startsWith('parentbased'),
    keepsFailed: false,
    slowAfter: Infinity,
    filterSpans: true,
    attributes: [],
  };
}

export function propagatorsFrom(env: NodeJS.ProcessEnv): PropagatorName[] {
  const names = words(env, 'OTEL_PROPAGATORS', PROPAGATORS);
  return names.length > 0 ? names : ['tracecontext', 'baggage'];
}

/** A push cannot send spans, and the credentials that go with them, away from the environment's collector. */
export function collectorFrom(env: NodeJS.ProcessEnv, plan: TracingPlan): Collector | null {
  if (words(env, 'OTEL_TRACES_EXPORTER', ['otlp', 'none']).includes('none')) return null;
  const [protocol = 'http/protobuf'] = [
    ...words(env, 'OTEL_EXPORTER_OTLP_TRACES_PROTOCOL', OTLP_PROTOCOLS),
    ...words(env, 'OTEL_EXPORTER_OTLP_PROTOCOL', OTLP_PROTOCOLS),
  ];
  const { endpoint, serviceName = 'pillion' } = plan;
  if (hasCollector(env)) return { endpoint: undefined, protocol, serviceName };
  if (endpoint === undefined) return null;
  return { endpoint, protocol: plan.protocol ?? protocol, serviceName };
}
