// Lets a request open a tunnel only to a protocol that is listed.
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import type { Upgrades } from '../model/generated/types.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { FilterSite } from './kind.js';

/** Its route has neither a cluster nor an answer, and 404 says more than 403. */
function leadsNowhere({ route, settings }: Stream): boolean {
  if (route === null || route.shares.length > 0 || route.clusterFormat !== null) return false;
  return route.filters === settings.router.filters;
}

class UpgradesFilter implements Filter, FilterHooks {
  readonly explains = true;

  constructor(
    readonly name: string,
    private readonly allowed: readonly string[],
    private readonly spec: Upgrades,
  ) {}

  attach(stream: Stream): FilterHooks | null {
    const { request } = stream;
    if (request === null || leadsNowhere(stream)) return null;
    return request.upgrade !== '' || request.method === 'CONNECT' ? this : null;
  }

  onRequest(stream: FilterStream): Verdict {
    const request = stream.request as RequestHead;
    if (request.method === 'CONNECT') this.takeConnect(stream, request);
    else if (!this.allows(request))
      stream.fail(new Failure('denied', 'its upgrade is not allowed'));
    return Verdict.Continue;
  }

  private takeConnect(stream: FilterStream, request: RequestHead): void {
    const { connect } = this.spec;
    if (connect === undefined) stream.fail(new Failure('no_route', 'no route takes CONNECT'));
    else if (connect === 'refuse') stream.fail(new Failure('denied', 'CONNECT is not allowed'));
    else request.endsHere = connect === 'terminate';
  }

  private allows({ version, headers }: RequestHead): boolean {
    if (this.spec.http1Only && version !== '1.1') return false;
    return this.allowed.includes(headers.getAll('upgrade').join(',').toLowerCase());
  }
}

export function create(spec: Upgrades, site: FilterSite): Filter {
  const protocols = (spec.allowed ?? []).map((protocol) => protocol.toLowerCase());
  return new UpgradesFilter(site.name, protocols, spec);
}
