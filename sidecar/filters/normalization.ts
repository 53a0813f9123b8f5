// Normalises a request's target as Envoy does.
import { Failure } from '../http/failure.js';
import { isAuthority, ownHead, type RequestHead } from '../http/message.js';
import type { Normalization } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../stream/filter.js';
import { BareRefusal } from './emulation/bare-refusal.js';
import { joinLines, ONE_LINE } from './emulation/one-line.js';
import type { FilterSite } from './kind.js';

const ESCAPED_SLASH = /%(?:2f|5c)/i;
const UNRESOLVED = /\/\.|[%\\"<>^`{|}]/;
/** A "%" that starts no escape, but would once what follows it has been decoded. */
const NESTED_ESCAPE = /%(?![\da-f]{2})(?=(?:[\da-f]|%3\d|%[46][1-6]){2})/gi;
const DOT_SEGMENT = /^(\.\.?)(?:;|$)/;
const FORWARDING_FIELDS = ['x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto'];
const ABSOLUTE_REFERER =
  /^[a-z][a-z\d+.-]*:\/\/(?:[a-z\d.-]+|\[[\da-f:.]+\])(?::\d+)?(?:[/?][^#\s]*)?$/i;
/** Its first segment has no colon. */
const RELATIVE_REFERER = /^(?![^/]*:)[\w.~%!$&'()*+,;=:@/?-]*$/;
const TOO_MANY_OPTIONS = 10;

function decodeUnreserved(escape: string): string {
  const character = String.fromCharCode(parseInt(escape.slice(1), 16));
  return /[\w.~-]/.test(character) ? character : escape;
}

function removeDotSegments(path: string): string {
  const segments = path.split('/').slice(1);
  const kept: string[] = [];
  for (const [index, segment] of segments.entries()) {
    const dots = DOT_SEGMENT.exec(segment)?.[1];
    if (dots === '..') kept.pop();
    if (dots === undefined) kept.push(segment);
    else if (index === segments.length - 1) kept.push('');
  }
  return `/${kept.join('/')}`;
}

function resolve(path: string): string {
  if (!UNRESOLVED.test(path)) return path;
  const decoded = path
    .replaceAll('\\', '/')
    .replace(NESTED_ESCAPE, '%25')
    .replace(/%[\da-f]{2}/gi, decodeUnreserved);
  return removeDotSegments(decoded).replace(/["<>^`{|}]/g, encodeURIComponent);
}

function targetOf(path: string, query: string | undefined): string {
  return query === undefined ? path : `${path}?${query}`;
}

function hasUnderscore(name: string): boolean {
  return name.includes('_');
}

/** For a list of names and values in turn. */
function isNameWithUnderscore(text: string, index: number): boolean {
  return index % 2 === 0 && hasUnderscore(text);
}

function isAbsolute({ pathStart, target }: RequestHead): boolean {
  return pathStart > 0 && target.includes('://');
}

/** A proxy further on would drop what this one has written into them. */
function hidesFields({ connectionOptions: names }: RequestHead): boolean {
  if (names === null) return false;
  return names.size >= TOO_MANY_OPTIONS || FORWARDING_FIELDS.some((name) => names.has(name));
}

function dropBadReferer({ headers }: RequestHead): void {
  const referer = headers.get('referer');
  if (referer === undefined || ABSOLUTE_REFERER.test(referer)) return;
  if (!RELATIVE_REFERER.test(referer)) headers.remove('referer');
}

class NormalizationFilter implements Filter, FilterHooks {
  readonly explains = true;

  constructor(
    readonly name: string,
    private readonly spec: Normalization,
  ) {}

  attach({ request }: FilterStream): FilterHooks | null {
    return request === null ? null : this;
  }

  onRequest(stream: FilterStream): Verdict {
    const request = stream.request as RequestHead;
    const { defaultHost, underscores, joinLines: joins } = this.spec;
    if (joins) joinLines(request.headers, ONE_LINE.request);
    if (this.spec.dropBadReferer) dropBadReferer(request);
    if (defaultHost !== undefined && request.authority === '')
      request.headers.set('host', defaultHost);
    this.trimHost(stream, request);
    if (underscores === 'drop') request.headers.removeIf(hasUnderscore);
    const refusal = this.refusalOf(request);
    if (refusal !== null) stream.fail(refusal);
    else if (request.pathStart === 0 || isAbsolute(request)) this.normalize(stream, request);
    return Verdict.Continue;
  }

  private refusalOf(request: RequestHead): Failure | null {
    const { refuseHttp10, refuseAbsoluteTargets, refuseIncomplete, underscores } = this.spec;
    if (underscores === 'refuse' && request.headers.fields.some(isNameWithUnderscore))
      return new Failure('bad_request', 'the name of a field has an underscore');
    if (this.spec.refuseHiddenFields && hidesFields(request))
      return new Failure('bad_request', 'its Connection names a forwarding field, or too many');
    if (refuseHttp10 && request.version === '1.0')
      return new Failure('unsupported_version', 'HTTP/1.0', 'answered', 426);
    if (refuseIncomplete && !request.headers.has('host')) return new BareRefusal('it has no host');
    if (refuseIncomplete && request.target === '*')
      return new Failure('no_route', 'it has no path');
    if (refuseAbsoluteTargets && isAbsolute(request))
      return new Failure('no_route', 'its target is absolute');
    return null;
  }

  private trimHost({ destination }: FilterStream, request: RequestHead): void {
    const { stripPort, stripFinalDot } = this.spec;
    if (stripPort === undefined && !stripFinalDot) return;
    let host = request.authority;
    const port = /:(\d+)$/.exec(host);
    const strips =
      stripPort === 'any' || (stripPort === 'own' && Number(port?.[1]) === destination.port);
    if (port !== null && strips) host = host.slice(0, port.index);
    if (stripFinalDot) host = host.replace(/\.(?=(:[^:]*)?$)/, '');
    if (host !== request.authority) request.headers.set('host', host);
  }

  private normalize(stream: FilterStream, request: RequestHead): void {
    const { resolvePath, mergeSlashes, escapedSlashes } = this.spec;
    const { query } = request;
    let path = request.path || '/';
    const action = escapedSlashes && ESCAPED_SLASH.test(path) ? escapedSlashes : undefined;
    if (action !== undefined) path = path.replace(/%2f/gi, '/').replace(/%5c/gi, '\\');
    // A gRPC client follows no redirect.
    if (action === 'refuse' || (action === 'redirect' && stream.grpc)) {
      // Envoy's formats show the decoded path.
      request.target = targetOf(path, query);
      return stream.fail(new BareRefusal('its path has an escaped slash'));
    }
    if (resolvePath && path.includes('%00'))
      return stream.fail(new BareRefusal('its path has an escaped NUL'));
    if (resolvePath) path = resolve(path);
    if (mergeSlashes) path = path.replace(/\/{2,}/g, '/');
    request.target = targetOf(path, query);
    if (action === 'redirect') stream.respond(ownHead(307, ['location', request.target]));
  }
}

export function create(spec: Normalization, { name }: FilterSite): Filter {
  if (!isAuthority(spec.defaultHost ?? '')) throw new FieldError(['defaultHost'], 'is not a host');
  return new NormalizationFilter(name, spec);
}
