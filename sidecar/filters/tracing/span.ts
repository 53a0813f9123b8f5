// Makes plain spans, and the text that goes in them.
import type { Attributes, Span } from '../../telemetry/traces/recent.js';

const MAX_TEXT = 1024;

export function newSpan(
  kind: Span['kind'],
  name: string,
  id: string,
  parent: string,
  start: number,
  end: number,
  attributes: Attributes,
): Span {
  return {
    id,
    parent,
    name,
    kind,
    start,
    end,
    status: 'unset',
    message: '',
    attributes,
    events: [],
  };
}

export function markError(span: Span, type: string, message = ''): void {
  span.status = 'error';
  span.message = message;
  span.attributes['error.type'] = type;
}

/** Reads bytes as UTF-8. It is a copy, as a slice would keep its whole head in memory while the span waits. */
export function textOf(bytes: string): string {
  return Buffer.from(bytes.slice(0, MAX_TEXT), 'latin1').toString();
}
