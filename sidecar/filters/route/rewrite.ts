// Makes a request's new path and host.
import { Regex } from '../../base/regex.js';
import { toFieldValue } from '../../http/headers.js';
import { isAuthority, type RequestHead } from '../../http/message.js';
import type { PathRewrite, Rewrite, Substitution } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { fieldReader } from '../field-match.js';
import { editableName } from '../header-edits.js';

type Make = (request: RequestHead) => string;

function substitution(field: FieldPath, spec: Substitution): (text: string) => string {
  const regex = within([...field, 'pattern'], () => new Regex(toByteString(spec.pattern ?? '')));
  const replacement = toByteString(spec.replacement ?? '');
  return (text) => {
    const result = regex.replaceAll(text, replacement);
    if (result === undefined) throw new Error('the path has too many matches to replace');
    return result;
  };
}

/** What cannot stand in a request line is escaped. */
function inTarget(text: string): string {
  return text.replace(/[^!-~\x80-\xff]/g, encodeURIComponent);
}

function withQuery(path: string, { query }: RequestHead): string {
  return query === undefined ? path : `${path}?${query}`;
}

function compileWay(field: FieldPath, { whole, prefix, regex }: PathRewrite): Make {
  if (regex !== undefined) {
    const replace = substitution([...field, 'regex'], regex);
    return (request) => {
      const path = inTarget(replace(request.path));
      return path === '' ? '' : withQuery(path, request);
    };
  }
  if (whole !== undefined) {
    const path = inTarget(toByteString(whole));
    return path.includes('?') ? () => path : (request) => withQuery(path, request);
  }
  if (prefix === undefined) throw new FieldError(field, 'needs one of whole, prefix and regex');
  const from = toByteString(prefix.from ?? '').toLowerCase();
  const to = inTarget(toByteString(prefix.to ?? ''));
  return ({ target, pathStart }) => {
    const old = target.slice(pathStart);
    return old.slice(0, from.length).toLowerCase() === from ? to + old.slice(from.length) : old;
  };
}

/** It gives the path with the query, or '' where nothing would be left of the path, which then stays. */
export function compilePath(field: FieldPath, spec: PathRewrite): Make {
  const make = compileWay(field, spec);
  return (request) => {
    const target = make(request);
    return target === '' || target.startsWith('/') ? target : `/${target}`;
  };
}

export function checkHost(field: FieldPath, host: string): string {
  if (!isAuthority(host)) throw new FieldError(field, `"${host}" is not a host`);
  return host;
}

/** It gives '' where the host stays. */
function compileHost({ host, hostHeader, hostFromPath }: Rewrite): Make {
  if (hostHeader !== undefined) {
    const read = fieldReader(['hostHeader'], hostHeader);
    return (request) => read(request)[0] ?? '';
  }
  if (hostFromPath !== undefined) {
    const replace = substitution(['hostFromPath'], hostFromPath);
    return ({ path }) => toFieldValue(replace(path));
  }
  const text = checkHost(['host'], host ?? '');
  return () => text;
}

function putHost(request: RequestHead, host: string): void {
  request.headers.set('host', host);
  // A server would believe an absolute target's host before the field.
  if (request.pathStart > 0 && request.target.includes('://'))
    request.target = withQuery(request.path || '/', request);
}

export class Rewriter {
  private readonly path: Make | null;
  private readonly host: Make;
  private readonly forwardsHost: boolean;
  private readonly originalPath: string | undefined;
  private readonly originalHost: string | undefined;

  constructor(spec: Rewrite) {
    const { path, originalPathHeader, originalHostHeader } = spec;
    this.path = path === undefined ? null : compilePath(['path'], path);
    this.host = compileHost(spec);
    this.forwardsHost = spec.forwardedHost === true;
    this.originalPath =
      originalPathHeader && editableName(['originalPathHeader'], originalPathHeader);
    this.originalHost =
      originalHostHeader && editableName(['originalHostHeader'], originalHostHeader);
  }

  /** `ofShare` is the host that the cluster's share gives. The route's own rewriting starts from that. */
  apply(request: RequestHead, ofShare: string | undefined): void {
    if (ofShare) putHost(request, ofShare);
    const host = this.host(request);
    if (host !== '') this.setHost(request, host);
    const { target, pathStart } = request;
    const path = this.path === null || target === '*' ? '' : this.path(request);
    if (path === '') return;
    if (this.originalPath) request.headers.set(this.originalPath, target.slice(pathStart));
    request.target = target.slice(0, pathStart) + path;
  }

  private setHost(request: RequestHead, host: string): void {
    const { headers, authority } = request;
    if (this.originalHost) headers.set(this.originalHost, authority);
    if (this.forwardsHost && authority !== '') {
      const hosts = headers.getAll('x-forwarded-host');
      if (hosts.at(-1)?.split(',').at(-1) !== authority) hosts.push(authority);
      headers.set('x-forwarded-host', hosts.join(','));
    }
    putHost(request, host);
  }
}
