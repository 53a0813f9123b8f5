// Counts retries, and streams that have ended.
import type { Counters } from '../base/counters.js';
import type { Server } from '../upstream/server.js';
import type { ServerAttempt } from './attempt.js';
import type { Exchange } from './exchange.js';

export function countRetry(from: Server, to: Server): void {
  for (const counters of [from.liveCounters, from.cluster.liveCounters]) {
    counters.retries++;
    if (to !== from) counters.redispatches++;
  }
}

function countTimes(
  counters: Counters,
  attempt: ServerAttempt,
  duration: number,
  queued: number,
): void {
  counters.queueTime.add(queued);
  counters.connectTime.add(attempt.connectedAt - attempt.startedAt);
  if (attempt.respondedAt >= 0)
    counters.responseTime.add(attempt.respondedAt - attempt.connectedAt);
  counters.totalTime.add(duration);
}

function countDenial({ listener, cluster, attempt }: Exchange): void {
  for (const counters of [listener.counters, cluster?.counters, attempt?.server.counters]) {
    if (counters) counters[attempt === null ? 'deniedRequests' : 'deniedResponses']++;
  }
}

export function account(stream: Exchange): void {
  const { listener, cluster, attempt, failure, clock, bytesReceived, bytesSent } = stream;
  const status = stream.response?.status ?? 0;
  const duration = clock.now - stream.startedAt;
  listener.counters.end(status, duration, bytesReceived, bytesSent);
  cluster?.liveCounters.end(status, duration, bytesReceived, bytesSent);
  if (stream.grpcStatus >= 0) cluster?.liveCounters.countGrpc(stream.grpcStatus);
  if (attempt !== null && attempt.connectedAt >= 0) {
    const counters = attempt.server.liveCounters;
    counters.bytesReceived += bytesReceived;
    counters.bytesSent += bytesSent;
    const queued =
      stream.queued === null ? 0 : Math.max(0, stream.queued.until - stream.queued.since);
    countTimes(counters, attempt, duration, queued);
    countTimes(attempt.server.cluster.liveCounters, attempt, duration, queued);
  }
  if (failure === null) return;
  if (failure.kind === 'denied' || failure.kind === 'tarpitted') countDenial(stream);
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
