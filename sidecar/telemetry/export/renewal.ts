// Has an OTLP exporter give up its HTTP connection at times, so that it follows a name that moves.
import type { Clock } from '../../base/clock.js';
import type { OtlpProtocol } from '../../stream/tracing.js';

const RENEW_AFTER = 10_000;

interface ExporterOptions {
  readonly headers?: () => Promise<Record<string, string>>;
}

/** It asks by a header, since an agent of our own would lose the certificates that the environment names. */
export function renewingOptions(protocol: OtlpProtocol, clock: Clock): ExporterOptions {
  if (protocol === 'grpc') return {};
  let closedAt = -Infinity;
  const next = (): Record<string, string> => {
    if (clock.tick() - closedAt < RENEW_AFTER) return {};
    closedAt = clock.now;
    return { connection: 'close' };
  };
  return { headers: () => Promise.resolve(next()) };
}
