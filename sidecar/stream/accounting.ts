// Counts a stream that has ended.
import type { Exchange } from './exchange.js';

export function account(stream: Exchange): void {
  const { listener, cluster, failure, clock, bytesReceived, bytesSent } = stream;
  const status = stream.response?.status ?? 0;
  const duration = clock.now - stream.startedAt;
  listener.counters.end(status, duration, bytesReceived, bytesSent);
  cluster?.liveCounters.end(status, duration, bytesReceived, bytesSent);
  if (failure === null) return;
  listener.counters.countFailure(failure.kind);
  cluster?.liveCounters.countFailure(failure.kind);
  if (failure.evidence === null) return;
  const owner = failure.side === 'server' && cluster !== null ? cluster : listener;
  owner.lastError = {
    failure,
    time: clock.epoch + clock.now,
    streamId: stream.id,
    source: stream.source,
    listener: listener.name,
    cluster: cluster?.name,
    server: stream.attempt?.server.name,
  };
}
