// Lets a request open a tunnel only to a protocol that is listed.
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import type { Upgrades } from '../model/generated/types.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../stream/filter.js';
import type { FilterSite } from './kind.js';

class UpgradesFilter implements Filter, FilterHooks {
  readonly explains = true;

  constructor(
    readonly name: string,
    private readonly allowed: readonly string[],
    private readonly http1Only: boolean,
  ) {}

  attach({ request }: FilterStream): FilterHooks | null {
    if (request === null) return null;
    return request.upgrade !== '' || request.method === 'CONNECT' ? this : null;
  }

  onRequest(stream: FilterStream): Verdict {
    const request = stream.request as RequestHead;
    if (request.method === 'CONNECT')
      stream.fail(new Failure('no_route', 'no route takes CONNECT'));
    else if (!this.allows(request))
      stream.fail(new Failure('denied', 'its upgrade is not allowed'));
    return Verdict.Continue;
  }

  private allows({ version, headers }: RequestHead): boolean {
    if (this.http1Only && version !== '1.1') return false;
    return this.allowed.includes(headers.getAll('upgrade').join(',').toLowerCase());
  }
}

export function create({ allowed = [], http1Only = false }: Upgrades, site: FilterSite): Filter {
  const protocols = allowed.map((protocol) => protocol.toLowerCase());
  return new UpgradesFilter(site.name, protocols, http1Only);
}
