// Finds a stream its server: by persistence or by the balancer, through a queue if need be, and again after a failure.
import { Timer, type TimerOwner } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { Failure } from '../http/failure.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import { NO_HASH } from '../upstream/balance/balancer.js';
import { hashOf } from '../upstream/balance/hashing.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Waiter } from '../upstream/queue.js';
import { askedWaitOf } from '../upstream/retry-after.js';
import { backoffOf, type RetrySettings } from '../upstream/retry.js';
import type { Server } from '../upstream/server.js';
import type { ServerAttempt } from './attempt.js';
import { isGrpc, readStatus } from './grpc.js';
import type { Stream } from './stream.js';
import { subsetFor } from './subset.js';

/** The detail of the failure of a request that `drop_percent` refuses. */
export const DROPPED = 'the cluster drops a share of its requests';

/** Of requests that no server can have acted on, however often servers turn one away. */
const MAX_REPLAYS = 4;
/** Wider than any time of arrival with its offset, so that the class decides first. */
const CLASS_SPAN = 2 ** 40;

/** A stream's place in a queue. */
export class Waiting implements Waiter, TimerOwner {
  readonly key: number;
  readonly streamId: number;
  order = 0;
  heapIndex = -1;
  private readonly timer: Timer;

  constructor(
    private readonly stream: Stream,
    readonly server: Server | null,
  ) {
    const { clock, ruleState } = stream;
    this.streamId = stream.rootId;
    this.key =
      (ruleState?.priorityClass ?? 0) * CLASS_SPAN + clock.now + (ruleState?.priorityOffset ?? 0);
    this.timer = new Timer(clock, this);
  }

  start(): void {
    const { stream, server } = this;
    const cluster = stream.cluster as Cluster;
    const queue = cluster.liveQueue;
    stream.queued = {
      since: stream.clock.now,
      until: -1,
      atServer: server?.queue?.size ?? 0,
      atCluster: server === null ? queue.common.size : 0,
    };
    if (server !== null && isOverfull(server) && !mayLeave(stream))
      return stream.fail(new Failure('queue_full', 'its server has a full queue'));
    if (!queue.add(this))
      return stream.fail(new Failure('queue_full', `${queue.length} streams are waiting already`));
    stream.waiting = this;
    this.timer.start(stream.timeout('queue') as number);
    for (const elastic of [...queue.elastic]) {
      elastic.onLoad();
      queue.serve(elastic);
    }
  }

  cancel(): void {
    this.timer.cancel();
    this.stream.waiting = null;
    this.stream.cluster?.queue?.remove(this);
  }

  onTimer(): void {
    this.stream.fail(new Failure('queue_timeout', 'no server had room in time'));
  }

  onTurn(server: Server | null): void {
    const { stream } = this;
    this.cancel();
    if (stream.queued !== null) stream.queued.until = stream.clock.now;
    if (server === null) dispatch(stream);
    else stream.startAttempt(server);
  }
}

export function retrySettingsOf({ ownRetry, route, cluster }: Stream): RetrySettings {
  return ownRetry ?? route?.retry ?? (cluster as Cluster).settings.retry;
}

function triedBy(attempt: ServerAttempt | null): Server[] {
  return attempt === null ? [] : [...triedBy(attempt.previous), attempt.server];
}

/** Neither it nor its queue has room. */
function isOverfull(server: Server): boolean {
  return server.full && server.hasFullQueue;
}

function namedServer(stream: Stream, { settings }: Cluster): Server | null {
  const { preferred } = stream;
  if (preferred !== null && !preferred.retired) {
    if (preferred.up || settings.forcesPersistence?.(stream) === true) return preferred;
  }
  return (settings.rules?.chooseServer?.(stream) ?? null) as Server | null;
}

/** Whether it may go to another server than the one that it has been given. */
function mayLeave(stream: Stream): boolean {
  const { redispatch } = retrySettingsOf(stream);
  if (redispatch === null) return true;
  return (
    redispatch > 0 &&
    (stream.preferred !== null || stream.cluster?.settings.balance.method !== 'hash')
  );
}

/** The server that a rule or a cookie has named, if it can have the stream. */
export function ownServer(stream: Stream, cluster: Cluster): Server | null {
  const server = namedServer(stream, cluster);
  return server === null || (isOverfull(server) && mayLeave(stream)) ? null : server;
}

/** A client that has logged in on a server's connection must come back to it. */
function lastServer({ session }: Stream, cluster: Cluster): Server | null {
  if (!session.pinned && !cluster.settings.balance.prefersLast) return null;
  const server = session.lastServer as Server | null;
  if (server?.cluster !== cluster || !server.usable) return null;
  const mayWait = (server.queue?.size ?? 0) < cluster.settings.queue.maxForLastServer;
  return !server.full || mayWait ? server : null;
}

export function hashFor(stream: Stream, cluster: Cluster): number {
  const { hashKey } = stream;
  if (hashKey === '') return cluster.hashFor(stream);
  return cluster.settings.balance.table === null ? hashOf(hashKey) : Number(hashKey);
}

function chooseFirst(stream: Stream, cluster: Cluster): Server | null {
  let server = ownServer(stream, cluster);
  const hash = server === null ? hashFor(stream, cluster) : NO_HASH;
  stream.bound = server !== null || hash !== NO_HASH;
  if (!stream.bound) server = lastServer(stream, cluster);
  const subset = subsetFor(stream, cluster);
  server ??= counted(cluster.pick(hash, null, subset) ?? pickDeparted(stream));
  if (server !== null && isOverfull(server) && mayLeave(stream))
    return counted(cluster.pickFree(subset) ?? (subset && server));
  return server;
}

/** HAProxy's rule for whether a retry goes elsewhere. */
function redispatches(stream: Stream, cluster: Cluster, previous: ServerAttempt): boolean {
  const { server } = previous;
  const { redispatch, pinsForced } = retrySettingsOf(stream);
  if (!redispatch) return false;
  if (stream.bound && pinsForced && cluster.settings.forcesPersistence?.(stream) === true)
    return false;
  const hasMoved = triedBy(previous).some((one) => one !== server);
  const isBound = stream.bound && (!hasMoved || cluster.settings.balance.method === 'hash');
  if (!isBound || !server.up) return true;
  const hasOnlyOne = cluster.settings.balance.mapBased && stream.preferred === null;
  return !hasOnlyOne && stream.retries % redispatch === 0;
}

function chooseAgain(stream: Stream, cluster: Cluster, previous: ServerAttempt): Server | null {
  const { server, replayed } = previous;
  if (retrySettingsOf(stream).redispatch !== null && !server.retired) {
    if (replayed || !redispatches(stream, cluster, previous)) return server;
    return counted(cluster.pick(hashFor(stream, cluster), [server]));
  }
  const stays = stream.bound && (replayed || stream.retries <= retrySettingsOf(stream).stay);
  const available = !server.retired && (server.up || server === stream.preferred);
  const { avoided } = retrySettingsOf(stream);
  if (stays && available && !isAvoided(server, avoided)) return server;
  return counted(pickAnother(stream, cluster, triedBy(previous)) ?? pickDeparted(stream));
}

function isAvoided({ settings }: Server, avoided: RetrySettings['avoided']): boolean {
  return avoided.some((labels) => labels.every((label) => settings.labels.includes(label)));
}

function avoidedBy(stream: Stream, cluster: Cluster): Server[] {
  const { avoided } = retrySettingsOf(stream);
  if (avoided.length === 0) return [];
  return [...cluster.servers.values()].filter((server) => isAvoided(server, avoided));
}

function pickAnother(stream: Stream, cluster: Cluster, tried: Server[]): Server | null {
  const { keepsPriority, attemptsPerPriority } = retrySettingsOf(stream);
  const hash = hashFor(stream, cluster);
  const subset = subsetFor(stream, cluster);
  const priorityOf = ({ settings }: Server): number => settings.priority;
  if (attemptsPerPriority > 0 && tried.length >= attemptsPerPriority) {
    const spent = tried.slice(0, tried.length - (tried.length % attemptsPerPriority));
    const left = new Set(spent.map(priorityOf));
    const theirs = [...cluster.servers.values()].filter((server) => left.has(priorityOf(server)));
    const elsewhere = cluster.pick(hash, [...tried, ...theirs], subset);
    if (elsewhere !== null && !left.has(priorityOf(elsewhere))) return elsewhere;
  }
  const shunned = avoidedBy(stream, cluster);
  const picked = cluster.pick(hash, [...tried, ...shunned], subset);
  // A server that has been tried is better than one that is avoided.
  if (picked !== null && shunned.includes(picked)) return cluster.pick(hash, shunned, subset);
  const isWorse = picked !== null && tried.every((one) => priorityOf(one) < priorityOf(picked));
  return keepsPriority && isWorse ? cluster.pick(hash, null, subset) : picked;
}

function departedServers(stream: Stream): Server[] {
  return (stream.cluster as Cluster).departedSince(stream.rootId, stream.attempt !== null);
}

/** Prefers one that has not been tried, and then the least busy. */
function pickDeparted(stream: Stream): Server | null {
  const tried = triedBy(stream.attempt);
  const free = departedServers(stream).filter(({ full }) => !full);
  free.sort((a, b) => a.active - b.active);
  return free.find((server) => !tried.includes(server)) ?? free[0] ?? null;
}

function hasServers(stream: Stream): boolean {
  return (stream.cluster as Cluster).usableServers > 0 || departedServers(stream).length > 0;
}

/** No server has been found, and waiting would not bring one. */
function isInVain(stream: Stream, { settings, usableServers }: Cluster): boolean {
  const { subsets, failsInPanic } = settings.balance;
  return usableServers > 0 ? subsets !== null || failsInPanic : !hasServers(stream);
}

function isDropped(stream: Stream, { settings }: Cluster): boolean {
  const { dropShare } = settings.balance;
  return dropShare > 0 && stream.mode === 'http' && Math.random() < dropShare;
}

function counted(server: Server | null): Server | null {
  if (server === null) return null;
  server.liveCounters.balanced++;
  server.cluster.liveCounters.balanced++;
  return server;
}

/** How long to wait before this server is tried, after the attempt before. */
function delayBefore(stream: Stream, previous: ServerAttempt, server: Server): number {
  const retry = retrySettingsOf(stream);
  if (previous.replayed) return 0;
  if (previous.connectedAt >= 0) return previous.askedWait ?? backoffOf(retry, stream.retries);
  const isAgain =
    retry.redispatch === null ? triedBy(previous).includes(server) : previous.server === server;
  return isAgain ? (retry.reconnectDelay ?? backoffOf(retry, stream.retries)) : 0;
}

/** Starts the stream's next attempt, or queues it, or fails it. */
export function dispatch(stream: Stream, waited = false): void {
  const cluster = stream.cluster as Cluster;
  const previous = stream.attempt;
  const isNew = previous === null && stream.queued === null;
  if (isNew && cluster.liveCounters.activeStreams > cluster.settings.maxStreams)
    return stream.fail(new Failure('queue_full', 'the cluster is at its max_streams'));
  if (isNew && isDropped(stream, cluster))
    return stream.fail(new Failure('overloaded', DROPPED, 'unsent'));
  let server: Server | null;
  try {
    server =
      previous === null ? chooseFirst(stream, cluster) : chooseAgain(stream, cluster, previous);
  } catch (error) {
    stream.listener.diagnostics.error('rules', messageOf(error));
    return stream.fail(new Failure('internal_error', 'a condition threw'));
  }
  if (server === null && isInVain(stream, cluster)) {
    return stream.fail(previous?.failure ?? new Failure('no_server', cluster.describeOutage()));
  }
  const delay =
    previous === null || server === null || waited ? 0 : delayBefore(stream, previous, server);
  if (delay > 0) stream.wakeAfter(delay, () => dispatch(stream, true));
  else if (server === null || server.full) new Waiting(stream, server).start();
  else stream.startAttempt(server);
}

// ---- Retries

/** Whether a request that a server has got may go to another, so that its body is worth keeping. */
export function mayResend(stream: Stream, retry: RetrySettings): boolean {
  const allowed = retry.nonIdempotent || stream.request?.idempotent === true;
  return allowed && stream.ruleState?.retriesSentRequest !== false;
}

export function replayLimitOf({ request }: Stream, retry: RetrySettings): number {
  const isHttp1 = request?.version === '1.1' || request?.version === '1.0';
  return isHttp1 ? retry.maxHttp1ReplayBytes : retry.maxReplayBytes;
}

function takeRetry(stream: Stream, retry: RetrySettings, free: boolean): boolean {
  if (stream.request !== null && retry.onlyRequests?.(stream.request) === false) return false;
  if (!free && stream.payloadReceived > replayLimitOf(stream, retry)) return false;
  if (stream.retries >= (stream.ruleState?.retries ?? retry.retries)) {
    stream.retryRefusal = 'count';
    return false;
  }
  const cluster = stream.cluster as Cluster;
  const overflows = stream.mode === 'http' && cluster.liveBreaker?.takeRetry(stream) === false;
  if (overflows || (!free && !cluster.mayRetry(retry))) {
    stream.retryRefusal = 'budget';
    return false;
  }
  stream.retries++;
  return true;
}

/** `whole`: the request could still be sent from its first byte. */
export function retriesFailure(
  stream: Stream,
  attempt: ServerAttempt,
  { kind, progress }: Failure,
  whole: boolean,
): boolean {
  const retry = retrySettingsOf(stream);
  if (attempt.connectedAt < 0) return retry.onConnect && takeRetry(stream, retry, true);
  if (!whole) return false;
  // The server may have closed this idle connection as we wrote, so it never saw a whole request.
  const harmless =
    progress === 'unsent' ||
    (progress === 'unanswered' && retry.replays && stream.request?.idempotent === true);
  const stale = attempt.reused && kind === 'server_closed' && harmless;
  if ((stale || progress === 'refused') && attempt.number - stream.retries <= MAX_REPLAYS) {
    attempt.replayed = true;
    return true;
  }
  const cutShort = kind === 'server_closed' && progress === 'answered';
  if (!retry.failures.has(cutShort ? 'bad_response' : kind)) return false;
  if (retry.elsewhereOnly && !hasUntriedServer(stream, attempt)) return false;
  return mayResend(stream, retry) && takeRetry(stream, retry, false);
}

/** What the client gets for a failure that is not retried. */
export function finalFailure(stream: Stream, attempt: ServerAttempt, failure: Failure): Failure {
  const { kind, detail, progress } = failure;
  const wasStale = attempt.reused && kind === 'server_closed' && progress !== 'answered';
  if (!wasStale || retrySettingsOf(stream).replays) return failure;
  stream.state.logLevel = 'silent';
  return new Failure(kind, detail, progress, 0);
}

function hasUntriedServer(stream: Stream, attempt: ServerAttempt): boolean {
  const { usableServers, outliers } = stream.cluster as Cluster;
  const tried = triedBy(attempt);
  const candidates = usableServers + (outliers?.ejected.size ?? 0);
  const triedCandidates = new Set(tried.filter(({ usable }) => usable)).size;
  if (candidates > triedCandidates) return true;
  return departedServers(stream).some((server) => !tried.includes(server));
}

export function retriesResponse(stream: Stream, head: ResponseHead, whole: boolean): boolean {
  const retry = retrySettingsOf(stream);
  const isListed =
    (retry.statuses.size > 0 && retry.statuses.has(head.status)) || retry.onFields?.(head) === true;
  const byStatus = isListed && mayResend(stream, retry);
  // A filter may have made a gRPC call of another kind of request.
  const byCode =
    retry.grpcStatuses.size > 0 &&
    retry.grpcStatuses.has(readStatus(head.headers)) &&
    (retry.anyGrpcStatus || isGrpc(stream.request as RequestHead));
  if (!byStatus && !byCode) return false;
  if (!whole || head.tunnel || retry.unlessFields?.(head) === true) return false;
  if (!hasServers(stream) || !takeRetry(stream, retry, false)) return false;
  const { attempt, clock } = stream;
  if (attempt !== null && retry.askedWait !== null)
    attempt.askedWait = askedWaitOf(retry.askedWait, head, clock.epoch + clock.now);
  return true;
}
