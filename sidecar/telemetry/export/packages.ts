// Loads OpenTelemetry's exporter for a signal and a protocol.
import { createRequire } from 'node:module';
import type * as Logs from '@opentelemetry/exporter-logs-otlp-proto';
import type * as Metrics from '@opentelemetry/exporter-metrics-otlp-proto';
import type * as Traces from '@opentelemetry/exporter-trace-otlp-proto';
import { loadPart } from '../../base/load.js';
import type { OtlpProtocol } from '../../stream/tracing.js';

interface Packages {
  trace: typeof Traces;
  metrics: typeof Metrics;
  logs: typeof Logs;
}

const ENDINGS: Record<OtlpProtocol, string> = {
  'http/protobuf': 'proto',
  'http/json': 'http',
  grpc: 'grpc',
};

export function loadExporter<Signal extends keyof Packages>(
  signal: Signal,
  protocol: OtlpProtocol,
): Packages[Signal] {
  if (protocol === 'grpc')
    loadPart(() => import('../../model/grpc-names.js')).keepAddressesOutOfSni();
  const require = createRequire(import.meta.url);
  return require(`@opentelemetry/exporter-${signal}-otlp-${ENDINGS[protocol]}`) as Packages[Signal];
}
