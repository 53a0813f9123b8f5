// A trace's context in header fields: W3C Trace Context, B3 and Jaeger.
import type { Headers } from '../../http/headers.js';

export interface Parent {
  /** Both are empty if B3 has brought a decision alone. */
  readonly traceId: string;
  readonly spanId: string;
  /** Null if the caller has left that to us. */
  readonly sampled: boolean | null;
}

export interface Format {
  /** The fields that would contradict what `write` adds. */
  readonly fields: readonly string[];
  /** Null when the context is absent, repeated or malformed. */
  read(headers: Headers): Parent | null;
  write(headers: Headers, traceId: string, spanId: string, sampled: boolean): void;
}

const TRACEPARENT = /^(?:00|(?!ff)[\da-f]{2})-[\da-f]{32}-[\da-f]{16}-[\da-f]{2}(?:$|(?<!^00.*)-)/;
const B3_IDS = /^([\da-f]{32}|[\da-f]{16})-([\da-f]{16})(?:-([01d])(?:-[\da-f]{16})?)?$/;
const JAEGER = /^([\da-f]{1,32}):([\da-f]{1,16}):[\da-f]{1,16}:([\da-f]{1,2})$/;
const B3_DECISIONS = new Map([
  ['0', false],
  ['1', true],
  ['d', true],
  ['false', false],
  ['true', true],
]);
const B3_FIELDS = [
  'b3',
  'x-b3-traceid',
  'x-b3-spanid',
  'x-b3-parentspanid',
  'x-b3-sampled',
  'x-b3-flags',
];
const [NO_TRACE, NO_SPAN] = ['0'.repeat(32), '0'.repeat(16)];

/** Empty unless the field is there just once. */
function single({ fields }: Headers, name: string): string {
  let found = -1;
  for (let i = 0; i < fields.length; i += 2) {
    if (fields[i] !== name) continue;
    if (found >= 0) return '';
    found = i;
  }
  return found < 0 ? '' : fields[found + 1];
}

function parentOf(trace: string, span: string, sampled: boolean | null): Parent | null {
  const traceId = trace.padStart(32, '0');
  const spanId = span.padStart(16, '0');
  return traceId === NO_TRACE || spanId === NO_SPAN ? null : { traceId, spanId, sampled };
}

const isOdd = (digits: string): boolean => (parseInt(digits, 16) & 1) === 1;

function b3Parent(ids: string, decision: string): Parent | null {
  const parts = B3_IDS.exec(ids);
  const sampled = B3_DECISIONS.get(parts?.[3] ?? decision) ?? null;
  if (parts !== null) return parentOf(parts[1], parts[2], sampled);
  return sampled === null ? null : { traceId: '', spanId: '', sampled };
}

/** Either encoding is read, whichever is written; the single field comes first. */
function readB3(headers: Headers): Parent | null {
  const value = single(headers, 'b3');
  const parent = value === '' ? null : b3Parent(value, value);
  if (parent !== null) return parent;
  const traceId = single(headers, 'x-b3-traceid');
  const decision = single(headers, 'x-b3-flags') === '1' ? 'd' : single(headers, 'x-b3-sampled');
  return b3Parent(traceId && `${traceId}-${single(headers, 'x-b3-spanid')}`, decision);
}

export const FORMATS = {
  tracecontext: {
    fields: ['traceparent'],
    read(headers) {
      const value = single(headers, 'traceparent');
      if (value === '' || !TRACEPARENT.test(value)) return null;
      return parentOf(value.slice(3, 35), value.slice(36, 52), isOdd(value[54]));
    },
    write(headers, traceId, spanId, sampled) {
      headers.add('traceparent', `00-${traceId}-${spanId}${sampled ? '-01' : '-00'}`);
    },
  },
  b3: {
    fields: B3_FIELDS,
    read: readB3,
    write(headers, traceId, spanId, sampled) {
      headers.add('b3', `${traceId}-${spanId}${sampled ? '-1' : '-0'}`);
    },
  },
  b3multi: {
    fields: B3_FIELDS,
    read: readB3,
    write(headers, traceId, spanId, sampled) {
      headers.add('x-b3-traceid', traceId);
      headers.add('x-b3-spanid', spanId);
      headers.add('x-b3-sampled', sampled ? '1' : '0');
    },
  },
  jaeger: {
    fields: ['uber-trace-id'],
    read(headers) {
      // Some of Jaeger's clients percent-encode the value.
      const parts = JAEGER.exec(
        single(headers, 'uber-trace-id').toLowerCase().replace(/%3a/g, ':'),
      );
      return parts && parentOf(parts[1], parts[2], isOdd(parts[3]));
    },
    write(headers, traceId, spanId, sampled) {
      headers.add('uber-trace-id', `${traceId}:${spanId}:0:${sampled ? '01' : '00'}`);
    },
  },
} satisfies Record<string, Format>;
