// The trace of one update of the configuration.
import { describeKey, snakeCase, type Rejection, type Source } from '../../model/resource.js';
import type { Trace } from '../../telemetry/traces/recent.js';
import type { Ids } from './ids.js';
import { markError, newSpan } from './span.js';

export interface Apply {
  readonly source: Source;
  readonly changed: number;
  readonly rejections: readonly Rejection[];
  readonly startedAt: number;
  readonly endedAt: number;
}

const MAX_EVENTS = 32;

export function applyTrace(apply: Apply, ids: Ids, epoch: number, version: number): Trace {
  const { source, changed, rejections, startedAt, endedAt } = apply;
  const [start, end] = [epoch + startedAt, epoch + endedAt];
  const span = newSpan('internal', 'apply configuration', ids.span(), '', start, end, {
    'pillion.config.source': source,
    'pillion.config.version': version,
    'pillion.config.changed': changed,
    'pillion.config.rejected': rejections.length,
  });
  if (rejections.length > 0) markError(span, 'rejected', describeKey(rejections[0]));
  // The reason is left out, as it may quote a rule that holds a secret.
  for (const rejection of rejections.slice(0, MAX_EVENTS)) {
    const attributes = {
      'pillion.resource': describeKey(rejection),
      'pillion.field': rejection.field.map((step) => snakeCase(String(step))).join('.'),
    };
    span.events.push({ name: 'rejected', time: end, attributes });
  }
  return { id: ids.trace(), state: '', spans: [span] };
}
