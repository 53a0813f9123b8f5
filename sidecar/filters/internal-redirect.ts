// Follows a server's redirect in place of the client.
import { isAuthority, type RequestHead, type ResponseHead } from '../http/message.js';
import type { InternalRedirect } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Slot } from '../rules/slot.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Redirector, Stream } from '../stream/stream.js';
import { editableName } from './header-edits.js';
import type { FilterKind, FilterSite } from './kind.js';
import { create as createNormalization } from './normalization.js';

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 100;
/** The user's name and the fragment are left out. */
const URL_PARTS = /^([a-z][a-z\d+.-]*):\/\/(?:[^/?#@]*@)?([^/?#]+)(\/[!"$-~]*)?(?:#[!-~]*)?$/i;

/** How often the request has been redirected. */
const COUNT = new Slot<number>();

interface Place {
  readonly scheme: string;
  readonly authority: string;
  readonly target: string;
}

function placeOf({ headers }: ResponseHead): Place | null {
  const [, scheme, authority, target = '/'] = URL_PARTS.exec(headers.get('location') ?? '') ?? [];
  if (scheme === undefined || !isAuthority(authority)) return null;
  return { scheme: scheme.toLowerCase(), authority, target };
}

function moveTo(request: RequestHead, { scheme, authority, target }: Place): void {
  request.scheme = scheme;
  request.target = target;
  request.headers.set('host', authority);
}

/** A route with neither a cluster nor a filter of its own only ends the search. */
function hasRoute(stream: Stream): boolean {
  const { router } = stream.settings;
  const index = router.firstMatch(stream);
  if (index < 0) return router.defaultCluster !== undefined;
  const { shares, clusterFormat, filters } = router.routes[index];
  return shares.length > 0 || clusterFormat !== null || filters !== router.filters;
}

class RedirectFilter implements Filter, FilterHooks, Redirector {
  readonly name: string;
  readonly explains = true;
  readonly events = { followed: 0, passed_on: 0 };
  private readonly statuses: readonly number[];
  private readonly most: number;
  private readonly copied: readonly string[];
  private readonly urlHeader: string | undefined;
  private readonly normalization: Filter | undefined;

  constructor(
    private readonly spec: InternalRedirect,
    site: FilterSite,
  ) {
    const { statuses = [302], maxRedirects = 1, copiedHeaders = [], originalUrlHeader } = spec;
    const stray = statuses.findIndex((status) => !REDIRECTS.includes(status));
    if (stray >= 0)
      throw new FieldError(['statuses', stray], `must be one of ${REDIRECTS.join(', ')}`);
    if (maxRedirects > MAX_REDIRECTS)
      throw new FieldError(['maxRedirects'], `can be at most ${MAX_REDIRECTS}`);
    this.name = site.name;
    this.statuses = statuses;
    this.most = maxRedirects;
    this.copied = copiedHeaders.map((name, index) => editableName(['copiedHeaders', index], name));
    this.urlHeader = originalUrlHeader && editableName(['originalUrlHeader'], originalUrlHeader);
    this.normalization = spec.normalization && createNormalization(spec.normalization, site);
  }

  attach({ request }: Stream): FilterHooks | null {
    return request?.upgrade === '' ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    stream.redirector = this;
    return Verdict.Continue;
  }

  follow(stream: Stream, response: ResponseHead): boolean {
    if (!this.statuses.includes(response.status)) return false;
    const place = placeOf(response);
    const isFollowed = place !== null && this.allows(stream, place) && this.move(stream, place);
    this.events[isFollowed ? 'followed' : 'passed_on']++;
    if (isFollowed) this.adapt(stream, response);
    return isFollowed;
  }

  screen(stream: Stream): void {
    this.normalization?.attach(stream)?.onRequest?.(stream);
  }

  private allows({ state, session }: Stream, { scheme }: Place): boolean {
    if ((state.get(COUNT) ?? 0) >= this.most) return false;
    const isPlain = session.socket.tls === null;
    return this.spec.crossScheme === true || isPlain === (scheme === 'http');
  }

  /** Leaves the request as it was if no route would take it there. */
  private move(stream: Stream, place: Place): boolean {
    const request = stream.request as RequestHead;
    const { scheme, authority, target } = request;
    moveTo(request, place);
    if (!hasRoute(stream)) {
      moveTo(request, { scheme, authority, target });
      return false;
    }
    const usual = stream.session.socket.tls === null ? 'http' : 'https';
    if (this.urlHeader) request.headers.set(this.urlHeader, `${usual}://${authority}${target}`);
    return true;
  }

  private adapt(stream: Stream, response: ResponseHead): void {
    const request = stream.request as RequestHead;
    stream.state.set(COUNT, (stream.state.get(COUNT) ?? 0) + 1);
    for (const name of this.copied) {
      request.headers.remove(name);
      for (const value of response.headers.getAll(name)) request.headers.add(name, value);
    }
    if (response.status !== 303 || request.method === 'GET' || request.method === 'HEAD') return;
    request.method = 'GET';
    request.bodyLength = 0;
    request.headers.remove('content-length');
  }
}

export const create: FilterKind<InternalRedirect> = (spec, site) => new RedirectFilter(spec, site);
