// Adds what OTLP asks of a client and OpenTelemetry's exporters leave out: retries over gRPC, and partial success.
import { diag, DiagLogLevel } from '@opentelemetry/api';
import { ExportResultCode, type ExportResult } from '@opentelemetry/core';
import type { ServiceError } from '@grpc/grpc-js';
import protobuf from 'protobufjs/minimal.js';
import type { Clock } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';

export interface Exporter<Batch> {
  export(batch: Batch, done: (result: ExportResult) => void): void;
  shutdown(): Promise<void>;
}

export interface Receipt {
  /** How many of the batch's items the collector has not taken. */
  readonly lost: number;
  /** Why; null if it has taken all. */
  readonly problem: string | null;
}

/** CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE and DATA_LOSS. */
const RETRYABLE = [1, 4, 10, 11, 14, 15];
const RESOURCE_EXHAUSTED = 8;
const FIRST_BACKOFF = 1000;
const USUAL_TIMEOUT = 10_000;
const MAX_PROBLEM = 200;

/** An exporter tells of a partial success only to this logger, just before it calls back. */
let partialSuccess: Record<string, unknown> = {};
const ignore = (): void => {};
const warn = (message: string, json: unknown): void => {
  if (message.includes('Partial Success')) partialSuccess = JSON.parse(String(json));
};
diag.setLogger(
  { warn, error: ignore, info: ignore, debug: ignore, verbose: ignore },
  { logLevel: DiagLogLevel.WARN, suppressOverrideMessage: true },
);

function receiptOfSuccess(size: number): Receipt {
  const { rejectedSpans, rejectedDataPoints, rejectedLogRecords, errorMessage } = partialSuccess;
  partialSuccess = {};
  const rejected = Number(rejectedSpans ?? rejectedDataPoints ?? rejectedLogRecords);
  if (!(rejected > 0)) return { lost: 0, problem: null };
  const reason = String(errorMessage || 'no reason given').slice(0, MAX_PROBLEM);
  return { lost: Math.min(rejected, size), problem: `the collector rejected some: ${reason}` };
}

/** A reader at each value of one field of a message. */
function* fieldsOf(bytes: Uint8Array, id: number): Generator<protobuf.Reader> {
  const reader = protobuf.Reader.create(bytes);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag >>> 3 === id) yield protobuf.Reader.create(bytes.subarray(reader.pos));
    reader.skipType(tag & 7);
  }
}

/** Milliseconds, from the RetryInfo among the details of a google.rpc.Status. */
function requestedDelay({ metadata }: ServiceError): number | undefined {
  const first = (bytes: Uint8Array | undefined, id: number): protobuf.Reader | undefined =>
    bytes && [...fieldsOf(bytes, id)][0];
  try {
    const [status = Buffer.alloc(0)] = metadata.get('grpc-status-details-bin') as Buffer[];
    for (const field of fieldsOf(status, 3)) {
      const detail = field.bytes();
      if (!first(detail, 1)?.string().endsWith('/google.rpc.RetryInfo')) continue;
      const delay = first(first(detail, 2)?.bytes(), 1)?.bytes();
      return (first(delay, 1)?.uint32() ?? 0) * 1000 + (first(delay, 2)?.uint32() ?? 0) / 1e6;
    }
  } catch {
    // Damaged details ask for nothing.
  }
  return undefined;
}

/** Infinity if it must not be sent again. The HTTP exporters have made their own retries. */
function delayAfter(error: Error | undefined, failures: number): number {
  if (error === undefined || !('metadata' in error)) return Infinity;
  const { code } = error as ServiceError;
  const requested = requestedDelay(error as ServiceError);
  const mayRetry = code === RESOURCE_EXHAUSTED ? requested !== undefined : RETRYABLE.includes(code);
  if (!mayRetry) return Infinity;
  return Math.max(requested ?? 0, FIRST_BACKOFF * 2 ** failures * (0.8 + Math.random() * 0.4));
}

export class RetryingExporter<Batch> {
  private readonly timeout: number;
  /** Each ends one back-off early. */
  private readonly waits = new Set<() => void>();
  private hurried = false;

  constructor(
    private readonly exporter: Exporter<Batch>,
    signal: 'traces' | 'metrics' | 'logs',
    private readonly clock: Clock,
  ) {
    const { env } = process;
    const own = env[`OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_TIMEOUT`];
    this.timeout = Number(own || env.OTEL_EXPORTER_OTLP_TIMEOUT) || USUAL_TIMEOUT;
  }

  /** Calls back once. */
  send(batch: Batch, size: number, done: (receipt: Receipt) => void): void {
    const deadline = this.clock.tick() + this.timeout;
    const lose = (problem: string): void => done({ lost: size, problem });
    const attempt = (failures: number): void => {
      const onResult = ({ code, error }: ExportResult): void => {
        if (code === ExportResultCode.SUCCESS) return done(receiptOfSuccess(size));
        const giveUp = (): void => lose(error?.message || 'the export failed');
        const delay = delayAfter(error, failures);
        if (this.hurried || this.clock.tick() + delay >= deadline) giveUp();
        else this.wait(delay, () => attempt(failures + 1), giveUp);
      };
      try {
        this.exporter.export(batch, onResult);
      } catch (error) {
        lose(messageOf(error));
      }
    };
    attempt(0);
  }

  /** From now on nothing is sent twice, so that a dead collector does not hold up a stop. */
  hurry(): void {
    this.hurried = true;
    for (const cancel of this.waits) cancel();
  }

  /** Waits for what has been sent. */
  async close(): Promise<void> {
    this.hurry();
    await this.exporter.shutdown().catch(ignore);
  }

  private wait(delay: number, retry: () => void, giveUp: () => void): void {
    const timer = this.clock.after(delay, () => {
      this.waits.delete(cancel);
      retry();
    });
    const cancel = (): void => {
      this.waits.delete(cancel);
      timer.cancel();
      giveUp();
    };
    this.waits.add(cancel);
  }
}
