// Compiles what the settings, a listener and a route say about tracing.
import type * as spec from '../../model/generated/types.js';
import type { FieldPath } from '../../model/resource.js';
import type { TracingPlan, TracingPolicy } from '../../stream/tracing.js';
import type { Language } from './rules.js';

export function compileTracingSettings(
  settings: spec.TracingSettings | undefined,
  _language: Language,
): TracingPlan | null {
  return settings ?? null;
}

/** `field` is where its owner stands in the resource. */
export function compileTracing(
  tracing: spec.Tracing | undefined,
  _language: Language,
  _field: FieldPath = [],
): TracingPolicy | null {
  return tracing ?? null;
}
