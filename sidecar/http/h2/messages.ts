// HTTP/2's lists of fields to and from the neutral heads (RFC 9113, section 8).
import { Failure } from '../failure.js';
import { Headers, isHopByHop, isToken, trimBlanks, wantsTrailers } from '../headers.js';
import {
  isAuthority,
  isBodiless,
  isConnectTarget,
  reasonFor,
  RequestHead,
  ResponseHead,
  UNKNOWN_LENGTH,
} from '../message.js';
import type { HeadLimits } from '../mux.js';
import { carriesRequests } from '../tunnels.js';
import { FieldKind, isPadded, unpadded, type Field } from './fields.js';

const TARGET = /^\/[!"$-~]*$/;
const UNSAFE_TARGET = /^\/[!-~\x80-\xff]*$/;
const DEFAULT_PORTS = new Map([
  ['http', /:(80)?$/],
  ['https', /:(443)?$/],
]);
const SCHEME = /^[a-z][a-z\d+.-]*$/i;

/** With no status, as the answer to a malformed message is a reset. */
function malformed(detail: string): Failure {
  return new Failure('bad_request', detail, 'answered', 0);
}

/** HAProxy takes a value with blanks around it or control characters in it, if none of them ends a line. */
function isTolerable({ nameKind, value }: Field): boolean {
  return nameKind === FieldKind.Ordinary && !/[\0\r\n]/.test(value);
}

/** HAProxy makes one URI of :scheme, :authority and :path, without the scheme's own port. */
function joinUri(head: RequestHead): void {
  const { fields } = head.headers;
  const port = DEFAULT_PORTS.get(head.scheme);
  head.impliesUri = true;
  // Only a web server can be left to assume the scheme.
  if (port === undefined) head.target = head.uri;
  else if (fields[1].includes(':')) fields[1] = fields[1].replace(port, '');
}

/** One list of fields, sorted into its parts. Throws a Failure if it is malformed. */
class Parts {
  method: string | undefined = undefined;
  scheme: string | undefined = undefined;
  authority: string | undefined = undefined;
  path: string | undefined = undefined;
  protocol: string | undefined = undefined;
  status: string | undefined = undefined;
  /** A bit for each kind of pseudo-field that there is. */
  pseudo = 0;
  length = UNKNOWN_LENGTH;
  readonly headers = new Headers();

  /** It stops once it has more than `maxHeaders`. */
  constructor(list: readonly Field[], { maxHeaders, asHaproxy }: HeadLimits) {
    let at = 0;
    while (
      at < list.length &&
      list[at].kind >= FieldKind.Method &&
      list[at].kind <= FieldKind.Status
    )
      this.takePseudo(list[at++]);
    const { fields } = this.headers;
    if (this.authority !== undefined) fields.push('host', this.authority);
    let cookieAt = 0;
    for (; at < list.length && fields.length <= 2 * maxHeaders; at++) {
      const { name, value, kind, sensitive } = list[at];
      if (sensitive && this.headers.sensitive?.includes(name) !== true)
        (this.headers.sensitive ??= []).push(name);
      if (kind === FieldKind.Ordinary) fields.push(name, value);
      else if (asHaproxy !== undefined && isTolerable(list[at]))
        fields.push(name, trimBlanks(value));
      else if (kind !== FieldKind.Cookie) this.takeSpecial(kind, value);
      else if (cookieAt === 0) cookieAt = fields.push('cookie', value) - 1;
      else fields[cookieAt] += `; ${value}`;
    }
  }

  private takePseudo({ kind, value }: Field): void {
    if ((this.pseudo & (1 << kind)) !== 0) throw malformed('a pseudo-header twice');
    this.pseudo |= 1 << kind;
    if (kind === FieldKind.Method) this.method = value;
    else if (kind === FieldKind.Path) this.path = value;
    else if (kind === FieldKind.Scheme) this.scheme = value;
    else if (kind === FieldKind.Authority) this.authority = value;
    else if (kind === FieldKind.Status) this.status = value;
    else this.protocol = value;
  }

  private takeSpecial(kind: FieldKind, value: string): void {
    const { fields } = this.headers;
    if (kind === FieldKind.ContentLength) {
      if (!/^\d{1,15}$/.test(value) || (this.length >= 0 && this.length !== Number(value)))
        throw malformed('invalid Content-Length');
      if (this.length < 0) fields.push('content-length', value);
      this.length = Number(value);
    } else if (kind === FieldKind.Te) {
      if (value !== 'trailers' && value.toLowerCase() !== 'trailers')
        throw malformed('TE other than "trailers"');
      fields.push('te', 'trailers');
    } else if (kind === FieldKind.Host) {
      // The first of :authority and Host is the one that routing goes by, and that is sent on.
      if (this.authority === undefined) fields.push('host', (this.authority = value));
    } else {
      throw malformed(
        kind === FieldKind.Invalid
          ? 'a field that is not allowed'
          : 'a pseudo-header after a field',
      );
    }
  }

  /** `ends`: there is no body. */
  bodyLength(ends: boolean): number {
    if (ends && this.length > 0) throw malformed('a body shorter than its Content-Length');
    return ends ? 0 : this.length;
  }
}

function sorted(list: readonly Field[] | null, limits: HeadLimits): Parts {
  const parts = list === null ? null : new Parts(list, limits);
  if (parts !== null && parts.headers.count <= limits.maxHeaders) return parts;
  throw new Failure(
    'head_too_large',
    `more than ${limits.maxHeaders} header fields, or ${limits.maxHeadBytes} bytes`,
  );
}

/** An extended CONNECT (RFC 8441) becomes the upgrade that HTTP/1 would ask for. Throws a Failure. */
export function readRequest(
  list: readonly Field[] | null,
  ends: boolean,
  limits: HeadLimits,
): RequestHead {
  const parts = sorted(list, limits);
  const { method = '', scheme, authority, path = '', protocol, headers } = parts;
  if (parts.status !== undefined || (method !== 'GET' && !isToken(method)))
    throw malformed('invalid method');
  if (method === 'CONNECT' && protocol === undefined) {
    if (scheme !== undefined || parts.path !== undefined || !isConnectTarget(authority ?? ''))
      throw malformed('CONNECT needs host:port, and no more');
    return new RequestHead(method, authority as string, '2.0', headers);
  }
  const valid =
    (limits.unsafeTargets ? UNSAFE_TARGET : TARGET).test(path) ||
    (limits.asHaproxy !== undefined && UNSAFE_TARGET.test(path) && !path.includes('#')) ||
    (path === '*' && method === 'OPTIONS');
  if (scheme === undefined || !valid) throw malformed('missing or invalid :scheme or :path');
  if (scheme !== 'http' && scheme !== 'https' && !SCHEME.test(scheme))
    throw new Failure('bad_request', 'invalid :scheme');
  if (authority !== undefined && !isAuthority(authority))
    throw new Failure('bad_request', 'invalid :authority');
  const head = new RequestHead(method, path, '2.0', headers);
  head.scheme = scheme;
  head.ended = ends;
  head.hostless = authority === undefined && limits.lenient !== true;
  if (limits.asHaproxy !== undefined && (parts.pseudo & (1 << FieldKind.Authority)) !== 0)
    joinUri(head);
  if (protocol === undefined) {
    head.bodyLength = parts.bodyLength(ends);
    return head;
  }
  if (method !== 'CONNECT' || /[^!-+\--~]|^$/.test(protocol) || carriesRequests(protocol))
    throw malformed('invalid :protocol');
  head.method = 'GET';
  head.upgrade = protocol;
  headers.remove('content-length');
  headers.fields.push('connection', 'upgrade', 'upgrade', protocol);
  return head;
}

/** Throws a Failure. */
export function readResponse(
  list: readonly Field[] | null,
  ends: boolean,
  method: string,
  limits: HeadLimits,
): ResponseHead {
  const parts = sorted(list, limits);
  const text = parts.status ?? '';
  const status = text === '200' ? 200 : /^[1-9]\d\d$/.test(text) ? Number(text) : 0;
  if (parts.pseudo !== 1 << FieldKind.Status || status === 0 || status === 101)
    throw malformed('missing or invalid :status');
  if (status < 200 && ends) throw malformed('an interim response that ends its stream');
  const head = new ResponseHead(
    status,
    status === 200 ? 'OK' : reasonFor(status),
    '2.0',
    parts.headers,
  );
  head.ended = ends;
  head.tunnel = method === 'CONNECT' && status >= 200 && status < 300;
  if (!head.tunnel && !isBodiless(method, status)) head.bodyLength = parts.bodyLength(ends);
  return head;
}

export function readTrailers(
  list: readonly Field[] | null,
  ends: boolean,
  limits: HeadLimits,
): Headers {
  const parts = sorted(list, limits);
  if (parts.pseudo !== 0 || !ends)
    throw malformed('trailers with a pseudo-header, or that do not end the stream');
  return parts.headers;
}

/** As `length`: Content-Length passes as it is, since it describes a body that is not sent. */
export const ANNOUNCED = -2;

/** Adds what HTTP/2 allows of the headers to `list`, with Content-Length as `length` has it. */
export function appendFields(list: string[], { fields }: Headers, length: number): string[] {
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    if (name === 'content-length' && length !== ANNOUNCED) {
      if (length >= 0) list.push(name, String(length));
      length = UNKNOWN_LENGTH;
    } else if (name === 'te') {
      if (wantsTrailers(fields[i + 1])) list.push(name, 'trailers');
    } else if (name !== 'host' && !isHopByHop(name)) {
      const value = fields[i + 1];
      // A rule can leave space around a value. HTTP/1 ignores that, and HTTP/2 refuses the message.
      list.push(name, isPadded(value) ? unpadded(value) : value);
    }
  }
  if (length > 0) list.push('content-length', String(length));
  return list;
}

/** With a `protocol`, it is an extended CONNECT. Without, any offer to upgrade is left out. */
export function requestFields(
  head: RequestHead,
  headers: Headers,
  defaultScheme: string,
  protocol = '',
  asHaproxy = false,
): string[] {
  const { method, target, authority } = head;
  if (method === 'CONNECT')
    return appendFields([':method', method, ':authority', target], headers, UNKNOWN_LENGTH);
  const plain = target.charCodeAt(0) === 0x2f || target === '*';
  const scheme = plain ? head.scheme || defaultScheme : target.slice(0, target.indexOf(':'));
  const path = plain ? target : target.slice(head.pathStart).replace(/^(?!\/)/, '/');
  const list = [':method', protocol === '' ? method : 'CONNECT', ':scheme', scheme, ':path', path];
  // HAProxy sends :authority only if the request came with a whole URI.
  const asHost = asHaproxy && plain && !head.impliesUri && protocol === '';
  if (authority !== '') list.push(asHost ? 'host' : ':authority', authority);
  if (protocol !== '') list.push(':protocol', protocol);
  // An empty host is not the same as none, and :authority cannot be empty.
  if (authority === '' && headers.has('host')) list.push('host', '');
  return appendFields(list, headers, protocol === '' ? head.bodyLength : UNKNOWN_LENGTH);
}
