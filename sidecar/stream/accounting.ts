// Counts retries, and streams that have ended.
import { Counters } from '../base/counters.js';
import type { Server } from '../upstream/server.js';
import type { ServerAttempt } from './attempt.js';
import { ownCounters } from './bind-counters.js';
import type { Exchange } from './exchange.js';
import type { TraceIds } from './filter.js';
import type { Listener } from './listener.js';
import type { Route } from './routing/router.js';

export function countRetry({ server: from, failure }: ServerAttempt, to: Server): void {
  const unreached = failure?.kind === 'connect_failed' || failure?.kind === 'connect_timeout';
  for (const counters of [from.liveCounters, from.cluster.liveCounters]) {
    counters.retries++;
    if (unreached) counters.retriedConnects++;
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

function countDenial({ listener, cluster, attempt, session }: Exchange): void {
  const ofBind = ownCounters(listener, session.bind);
  for (const counters of [listener.counters, ofBind, cluster?.counters, attempt?.server.counters]) {
    if (counters) counters[attempt === null ? 'deniedRequests' : 'deniedResponses']++;
  }
}

/** Drops the counters of routes that the listener no longer has. */
export function forgetOldRoutes({ settings, routeCounters }: Listener): void {
  if (routeCounters.size === 0) return;
  const names = new Set(settings.router.routes.map(({ name }) => name));
  for (const name of routeCounters.keys()) if (!names.has(name)) routeCounters.delete(name);
}

/** Looked up once for each version of a route. */
function findCounters(listener: Listener, { name }: Route): Counters {
  const { routeCounters, settings } = listener;
  let counters = routeCounters.get(name);
  if (counters === undefined) {
    // Names may come and go for ever, with no scrape to clear them away.
    if (routeCounters.size >= 2 * settings.router.routes.length) forgetOldRoutes(listener);
    routeCounters.set(name, (counters = new Counters()));
  }
  return counters;
}

/** A route's or a bind's stream is counted only when it ends, so that choosing a route has no side effect. */
function countWhole(stream: Exchange, counters: Counters, status: number, duration: number): void {
  counters.begin(stream.clock.now);
  counters.end(status, duration, stream.bytesReceived, stream.bytesSent);
  if (stream.grpcStatus >= 0) counters.countGrpc(stream.grpcStatus);
  if (stream.failure !== null) counters.countFailure(stream.failure.kind);
}

function keepExemplar(stream: Exchange, { traceId, spanId }: TraceIds, duration: number): void {
  const { listener, route, cluster, clock } = stream;
  const exemplar = { traceId, spanId, duration, endedAt: clock.epoch + clock.now };
  listener.counters.keepExemplar(exemplar);
  route?.counters?.keepExemplar(exemplar);
  cluster?.liveCounters.keepExemplar(exemplar);
}

export function account(stream: Exchange & { readonly trace: TraceIds | null }): void {
  const { listener, route, cluster, attempt, failure, clock, bytesReceived, bytesSent } = stream;
  const status = stream.response?.status ?? 0;
  const duration = clock.now - stream.startedAt;
  listener.counters.end(status, duration, bytesReceived, bytesSent);
  cluster?.liveCounters.end(status, duration, bytesReceived, bytesSent);
  if (stream.grpcStatus >= 0) cluster?.liveCounters.countGrpc(stream.grpcStatus);
  if (route !== null && route.name !== '')
    countWhole(stream, (route.counters ??= findCounters(listener, route)), status, duration);
  const ofBind = ownCounters(listener, stream.session.bind);
  if (ofBind !== null) countWhole(stream, ofBind, status, duration);
  if (stream.trace !== null) keepExemplar(stream, stream.trace, duration);
  if (attempt !== null && attempt.connectedAt >= 0) {
    const counters = attempt.server.liveCounters;
    counters.bytesReceived += bytesReceived;
    counters.bytesSent += bytesSent;
    const queued =
      stream.queued === null ? 0 : Math.max(0, stream.queued.until - stream.queued.since);
    countTimes(counters, attempt, duration, queued);
    countTimes(attempt.server.cluster.liveCounters, attempt, duration, queued);
  }
  if (failure === null) {
    if (stream.ownResponse && attempt === null) listener.counters.intercepted++;
    return;
  }
  if (failure.kind === 'client_aborted' && attempt !== null)
    attempt.server.liveCounters.abandoned++;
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
