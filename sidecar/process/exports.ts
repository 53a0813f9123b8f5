// Starts the export of metrics and logs over OTLP, if the environment asks for it.
import type { SidecarView } from '../admin/sidecar-view.js';
import { loadPart } from '../base/load.js';

export interface Exports {
  beforeDrain?(): Promise<void>;
  close(): Promise<void>;
}

function requested(variable: string): boolean {
  const names = (process.env[variable] ?? '').split(',').map((name) => name.trim().toLowerCase());
  const other = names.find((name) => !['', 'none', 'otlp'].includes(name));
  if (other !== undefined)
    throw new Error(`${variable}: "${other}" is not supported; use otlp or none`);
  return names.includes('otlp');
}

function startLogs(sidecar: SidecarView): Exports {
  const { LogQueue } = loadPart(() => import('../telemetry/export/log-queue.js'));
  const { OtlpAccessLog } = loadPart(() => import('../filters/log/otlp.js'));
  const { MetricsReader } = loadPart(() => import('../admin/metrics/reader.js'));
  const queue = LogQueue.start(sidecar.engine);
  sidecar.engine.shared.filters.push(new OtlpAccessLog(queue, sidecar.nodeId));
  MetricsReader.of(sidecar).deliveries.push(queue.delivery);
  return queue;
}

/** It runs before any listener is applied. */
export function startExports(sidecar: SidecarView): Exports | null {
  if (process.env.OTEL_SDK_DISABLED?.toLowerCase() === 'true') return null;
  const started: Exports[] = [];
  if (requested('OTEL_LOGS_EXPORTER')) started.push(startLogs(sidecar));
  if (requested('OTEL_METRICS_EXPORTER'))
    started.push(loadPart(() => import('../admin/metrics/otlp.js')).MetricsExport.start(sidecar));
  if (started.length === 0) return null;
  return {
    beforeDrain: async () => void (await Promise.all(started.map((one) => one.beforeDrain?.()))),
    close: async () => void (await Promise.all(started.map((one) => one.close()))),
  };
}
