// OTLP's protobuf for spans and log records. Each is encoded by itself, so that a batch is a concatenation.
import protobuf from 'protobufjs/minimal.js';
import type { TraceIds } from '../../stream/filter.js';
import type { AttributeValue, Attributes, Span, Trace } from '../../telemetry/traces/recent.js';

type Writer = protobuf.Writer;

const KINDS = { internal: 1, server: 2, client: 3 };
const STATUS_ERROR = 2;
const SCOPE = 'pillion';

const varint = (field: number): number => field << 3;
const fixed64 = (field: number): number => (field << 3) | 1;
const delimited = (field: number): number => (field << 3) | 2;

function open(writer: Writer, field: number): Writer {
  return writer.uint32(delimited(field)).fork();
}

function writeValue(writer: Writer, field: number, value: AttributeValue): void {
  open(writer, field);
  if (typeof value === 'string') writer.uint32(delimited(1)).string(value);
  else if (typeof value === 'boolean') writer.uint32(varint(2)).bool(value);
  else if (Number.isInteger(value)) writer.uint32(varint(3)).int64(value);
  else writer.uint32(fixed64(4)).double(value);
  writer.ldelim();
}

function writeAttributes(writer: Writer, field: number, attributes: Attributes): void {
  for (const key in attributes) {
    open(writer, field).uint32(delimited(1)).string(key);
    writeValue(writer, 2, attributes[key]);
    writer.ldelim();
  }
}

/** Nanoseconds since 1970 are too many for a number, so they go as two halves. */
function writeTime(writer: Writer, field: number, milliseconds: number): void {
  const nanoseconds = BigInt(Math.round(milliseconds * 1000)) * 1000n;
  writer.uint32(fixed64(field));
  writer.fixed32(Number(nanoseconds & 0xffffffffn)).fixed32(Number(nanoseconds >> 32n));
}

function writeId(writer: Writer, field: number, id: string): void {
  if (id !== '') writer.uint32(delimited(field)).bytes(Buffer.from(id, 'hex'));
}

function writeSpan(writer: Writer, trace: Trace, span: Span): void {
  open(writer, 2);
  writeId(writer, 1, trace.id);
  writeId(writer, 2, span.id);
  if (trace.state !== '') writer.uint32(delimited(3)).string(trace.state);
  writeId(writer, 4, span.parent);
  writer.uint32(delimited(5)).string(span.name);
  writer.uint32(varint(6)).uint32(KINDS[span.kind]);
  writeTime(writer, 7, span.start);
  writeTime(writer, 8, span.end);
  writeAttributes(writer, 9, span.attributes);
  for (const { name, time, attributes } of span.events) {
    writeTime(open(writer, 11), 1, time);
    writer.uint32(delimited(2)).string(name);
    writeAttributes(writer, 3, attributes);
    writer.ldelim();
  }
  if (span.status === 'error') {
    open(writer, 15).uint32(delimited(2)).string(span.message);
    writer.uint32(varint(3)).uint32(STATUS_ERROR).ldelim();
  }
  writer.ldelim();
}

/** As items of a ScopeSpans. */
export function encodeSpans(trace: Trace): Uint8Array {
  const writer = protobuf.Writer.create();
  for (const span of trace.spans) writeSpan(writer, trace, span);
  return writer.finish();
}

export interface LogRecord {
  readonly time: number;
  readonly body: string | undefined;
  readonly attributes: Attributes;
  readonly trace: TraceIds | null;
}

/** As an item of a ScopeLogs. */
export function encodeLogRecord({ time, body, attributes, trace }: LogRecord): Uint8Array {
  const writer = open(protobuf.Writer.create(), 2);
  writeTime(writer, 1, time);
  if (body !== undefined) writeValue(writer, 5, body);
  writeAttributes(writer, 6, attributes);
  writeId(writer, 9, trace?.traceId ?? '');
  writeId(writer, 10, trace?.spanId ?? '');
  return writer.ldelim().finish();
}

/** The requests for both signals have the same shape. */
export function encodeRequest(resource: Attributes, items: readonly Uint8Array[]): Buffer {
  const scope = open(protobuf.Writer.create(), 1).uint32(delimited(1)).string(SCOPE).ldelim();
  const writer = open(protobuf.Writer.create(), 1);
  writeAttributes(open(writer, 1), 1, resource);
  writer.ldelim();
  writer.uint32(delimited(2)).bytes(Buffer.concat([scope.finish(), ...items]));
  return Buffer.from(writer.ldelim().finish());
}

/** How many items a response says were rejected. */
export function rejectedIn(response: Uint8Array): number {
  try {
    const reader = protobuf.Reader.create(response);
    if (reader.uint32() !== delimited(1)) return 0;
    const partial = protobuf.Reader.create(reader.bytes());
    return partial.uint32() === varint(1) ? partial.uint32() : 0;
  } catch {
    // A whole success is an empty message.
    return 0;
  }
}
