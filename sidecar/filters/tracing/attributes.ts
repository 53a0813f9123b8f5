// The attributes that an operator has asked for: from rule expressions, and from baggage.
import { messageOf } from '../../base/diagnostics.js';
import { toText } from '../../rules/sample.js';
import type { Stream } from '../../stream/stream.js';
import type { Span } from '../../telemetry/traces/recent.js';
import type { Policy } from './policy.js';
import { textOf } from './span.js';

export function addAttributes(span: Span, wanted: Policy['attributes'], stream: Stream): void {
  for (const { name, read } of wanted) {
    try {
      const sample = read(stream);
      if (typeof sample === 'number' || typeof sample === 'boolean') span.attributes[name] = sample;
      else if (sample !== undefined) span.attributes[name] = textOf(toText(sample));
    } catch (error) {
      stream.listener.diagnostics.error('tracing', `attribute ${name}: ${messageOf(error)}`);
    }
  }
}

export function addBaggage(
  span: Span,
  keys: readonly string[],
  baggage: ReadonlyMap<string, string>,
): void {
  for (const key of keys) {
    const value = baggage.get(key);
    if (value !== undefined) span.attributes[`baggage.${key}`] = textOf(value);
  }
}
