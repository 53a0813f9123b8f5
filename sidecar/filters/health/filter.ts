// Answers a load balancer's health checks, or lets a server answer them.
import { ownHead, type ResponseHead } from '../../http/message.js';
import type { ClusterQuorum, HealthEndpoint } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Shared } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import { everyField, type HeadTest } from '../field-match.js';
import { fieldValue } from '../header-edits.js';
import type { FilterKind } from '../kind.js';
import { HEALTH_CHECK, healthOrderOf, type CheckAnswer } from './state.js';

const DEGRADED = 'x-envoy-degraded';

interface Cached {
  readonly status: number;
  readonly degraded: boolean;
  readonly until: number;
}

function isFailing(shared: Shared): boolean {
  return shared.stopping || healthOrderOf(shared).fails;
}

function shortfallOf({ clusters }: Shared, quorum: ClusterQuorum): CheckAnswer | null {
  const { cluster: name = '', percent = 0 } = quorum;
  const cluster = clusters.get(name);
  if (cluster === undefined) return 'failed_no_cluster_found';
  const { size } = cluster.servers;
  if (size === 0) return percent === 0 ? null : 'failed_cluster_empty';
  return 100 * cluster.usableServers < percent * size ? 'failed_cluster_unhealthy' : null;
}

class HealthFilter implements Filter, FilterHooks {
  readonly explains = true;
  readonly events = { ok: 0, failed: 0 };
  private readonly isCheck: HeadTest;
  private readonly identity: string;
  private cached: Cached | null = null;

  constructor(
    readonly name: string,
    private readonly spec: HealthEndpoint,
  ) {
    this.isCheck = everyField(['fields'], spec.fields ?? []);
    this.identity = fieldValue(['identity'], spec.identity ?? '');
  }

  attach({ request }: Stream): FilterHooks | null {
    return request === null ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    if (stream.request === null || !this.isCheck(stream.request)) return Verdict.Continue;
    const answer = this.answerFor(stream);
    stream.state.set(HEALTH_CHECK, answer);
    if (answer !== 'by_server') stream.respond(this.headFor(answer));
    return Verdict.Continue;
  }

  onSend(stream: Stream): void {
    const { status, headers } = stream.response as ResponseHead;
    const answer = stream.ruleState?.get(HEALTH_CHECK);
    if (isFailing(stream.listener.shared))
      headers.set('x-envoy-immediate-health-check-fail', 'true');
    if (answer === undefined) return;
    headers.set('x-envoy-upstream-healthchecked-cluster', this.identity);
    if (stream.dry) return;
    this.events[status < 300 ? 'ok' : 'failed']++;
    const { cacheTime } = this.spec;
    // A failure that was ordered is kept too, so that a server's earlier 200 does not outlive it.
    if (cacheTime && answer !== 'cached')
      this.cached = {
        status,
        degraded: headers.has(DEGRADED),
        until: stream.clock.now + cacheTime,
      };
  }

  private answerFor({ listener: { shared }, clock }: Stream): CheckAnswer {
    const { passThrough, quorums = [] } = this.spec;
    if (isFailing(shared)) return 'failed';
    if (passThrough) return clock.now < (this.cached?.until ?? -Infinity) ? 'cached' : 'by_server';
    for (const quorum of quorums) {
      const shortfall = shortfallOf(shared, quorum);
      if (shortfall !== null) return shortfall;
    }
    return quorums.length > 0 ? 'ok_cluster_healthy' : 'ok';
  }

  private headFor(answer: CheckAnswer): ResponseHead {
    if (answer !== 'cached') return ownHead(answer.startsWith('ok') ? 200 : 503);
    const { status, degraded } = this.cached as Cached;
    return ownHead(status, degraded ? [DEGRADED, ''] : []);
  }
}

export const create: FilterKind<HealthEndpoint> = (spec, site) => {
  if (spec.cacheTime && !spec.passThrough)
    throw new FieldError(['cacheTime'], 'needs pass_through');
  if (spec.quorums && spec.passThrough)
    throw new FieldError(['quorums'], 'cannot be given together with pass_through');
  spec.quorums?.forEach(({ cluster, percent = 0 }, index) => {
    if (cluster === undefined) throw new FieldError(['quorums', index, 'cluster'], 'is required');
    if (percent > 100) throw new FieldError(['quorums', index, 'percent'], 'can be at most 100');
  });
  return new HealthFilter(site.name, spec);
};
