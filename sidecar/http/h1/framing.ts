// What an HTTP/1 head says about its body and its connection (RFC 9112, sections 3, 6 and 9).
import type { HaproxyHttp } from '../../model/generated/types.js';
import { Failure } from '../failure.js';
import { trimBlanks, type Headers } from '../headers.js';
import {
  isAuthority,
  isBodiless,
  isConnectTarget,
  UNKNOWN_LENGTH,
  type RequestHead,
  type ResponseHead,
} from '../message.js';
import { carriesRequests } from '../tunnels.js';
import { isWebSocket } from '../websocket.js';
import { malformed } from './head-parser.js';

const ABSOLUTE_TARGET = /^([a-z][a-z\d+.-]*):\/\/(?:[^/?@]*@)?([^/?]+)/i;
const WEB_PORT = /:(80|443)$/;
const DEFAULT_PORTS: Record<string, string | undefined> = { http: ':80', https: ':443' };
/** Naming these in Connection must not take them from the next hop. */
const END_TO_END = new Set(['host', 'content-length', 'transfer-encoding', 'upgrade', 'te']);

const USUALLY_BODILESS = new Set(['GET', 'HEAD', 'DELETE']);

function tokens(list: string): string[] {
  return list.toLowerCase().split(',').map(trimBlanks);
}

function parseLength(value: string): number {
  let length = 0;
  for (let i = 0; i < value.length; i++) {
    const digit = value.charCodeAt(i) - 0x30;
    if (digit < 0 || digit > 9) return -1;
    length = length * 10 + digit;
  }
  return value === '' || length > Number.MAX_SAFE_INTEGER ? -1 : length;
}

function withoutDefaultPort(authority: string, port: string | undefined): string {
  const bare = port !== undefined && authority.endsWith(port);
  return (bare ? authority.slice(0, -port.length) : authority.replace(/:$/, '')).toLowerCase();
}

/** RFC 3986, section 6.2.3: no default or empty port, and no empty path, so that rules see one spelling. */
function normalizeAbsolute(head: RequestHead, pathStart: number, port: string | undefined): void {
  if (port === undefined) return;
  const { target, headers, method } = head;
  const bare = (text: string): string =>
    text.endsWith(port) ? text.slice(0, -port.length) : text.replace(/:$/, '');
  const rest = target.slice(pathStart);
  const slash = rest.startsWith('/') || (rest === '' && method === 'OPTIONS') ? '' : '/';
  const origin = bare(target.slice(0, pathStart));
  head.target = origin + slash + rest;
  if (origin.length < pathStart) editHost(headers, bare);
}

/** RFC 9112, section 3.2.2. The port stays as it is written. Returns whether the target is one that has a host. */
function takeHostFromTarget(head: RequestHead): boolean {
  const [, scheme = '', authority = ''] = ABSOLUTE_TARGET.exec(head.target) ?? [];
  const lower = scheme.toLowerCase();
  if (!Object.hasOwn(DEFAULT_PORTS, lower) || !isAuthority(authority)) return false;
  head.headers.set('host', authority);
  head.scheme = lower;
  return true;
}

function editHost({ fields }: Headers, edit: (host: string) => string): void {
  const at = fields.findIndex((name, index) => index % 2 === 0 && name === 'host') + 1;
  fields[at] = edit(fields[at]);
}

/** What HAProxy refuses in a request beyond the standard. */
function checkAsHaproxy(head: RequestHead, manner: HaproxyHttp): void {
  const oddPayload =
    head.bodyLength !== 0 && head.version === '1.0' && USUALLY_BODILESS.has(head.method);
  if (oddPayload && !manner.payloadWithAnyMethod)
    throw new Failure('bad_request', `a payload in an HTTP/1.0 ${head.method}`, 'answered', 413);
  if (head.upgrade === '' || manner.acceptViolations) return;
  if (isWebSocket(head) && !head.headers.has('sec-websocket-key'))
    throw malformed('a WebSocket handshake without its key');
}

/** Reads a head's framing and connection fields, and takes out those meant for this hop alone. */
export class Framing {
  /** The body comes in chunks. */
  chunked = false;
  /** The peer allows another message after this one. */
  keepAlive = false;
  /** The seconds of `Keep-Alive: timeout`, or Infinity. */
  idleSeconds = Infinity;
  /** Its owner sets this before each head. */
  asHaproxy: HaproxyHttp | undefined = undefined;
  private contentLength = -1;
  private codings: string | null = null;
  private wantsUpgrade = false;
  private hosts = 0;
  private options: Set<string> | null = null;
  /** Over all the messages of its connection. */
  private violations = 0;

  /** Sets `bodyLength` and `upgrade`. With `byTarget`, an absolute target replaces Host. Throws a Failure. */
  readRequest(head: RequestHead, requiresHost = true, byTarget = false): void {
    this.scan(head);
    head.connectionOptions = this.options;
    if (this.codings !== null) {
      const codings = tokens(this.codings);
      if (codings.indexOf('chunked') !== codings.length - 1) {
        throw malformed('chunked is not the last transfer coding, once');
      }
      if (codings.length > 1) {
        const status = this.asHaproxy === undefined ? 501 : 422;
        throw new Failure('unsupported_coding', 'a coding other than chunked', 'answered', status);
      }
      this.chunked = true;
    }
    head.bodyLength = this.chunked ? UNKNOWN_LENGTH : Math.max(this.contentLength, 0);
    this.checkTarget(head, requiresHost, byTarget);
    if (this.wantsUpgrade && head.version === '1.1') this.readUpgrade(head);
    if (this.asHaproxy !== undefined) checkAsHaproxy(head, this.asHaproxy);
  }

  /** Sets `bodyLength`, `codings` and `tunnel`. Throws a Failure. */
  readResponse(head: ResponseHead, method: string): void {
    this.scan(head);
    if (head.violates === true) this.countViolation();
    const status = head.status;
    head.tunnel = status === 101 || (method === 'CONNECT' && status >= 200 && status < 300);
    if (head.tunnel || isBodiless(method, status)) return;
    if (this.codings !== null) this.readCodings(head, tokens(this.codings));
    head.bodyLength = this.contentLength < 0 ? UNKNOWN_LENGTH : this.contentLength;
    if (head.bodyLength !== UNKNOWN_LENGTH || this.chunked) return;
    this.keepAlive = false;
    if (this.asHaproxy !== undefined) head.endsByClose = true;
  }

  /** For a message that was accepted though it breaks the standard. It may end keep-alive. */
  countViolation(): void {
    const limit = this.asHaproxy?.maxViolations ?? Infinity;
    if (++this.violations >= 0.75 * limit) this.keepAlive = false;
  }

  private readCodings(head: ResponseHead, given: string[]): void {
    const tolerant = this.asHaproxy?.acceptViolations === true;
    const codings = tolerant ? [...new Set(given)].filter((coding) => coding !== '') : given;
    if (codings.includes('') || codings.indexOf('chunked') !== codings.lastIndexOf('chunked')) {
      throw malformed('invalid Transfer-Encoding');
    }
    this.chunked = codings.at(-1) === 'chunked';
    head.codings = (this.chunked ? codings.slice(0, -1) : codings).join(', ');
    if (head.codings !== '' && this.asHaproxy !== undefined)
      throw malformed('a coding other than chunked');
  }

  private scan({ headers, version }: RequestHead | ResponseHead): void {
    this.chunked = this.wantsUpgrade = false;
    this.keepAlive = version === '1.1';
    this.idleSeconds = Infinity;
    this.contentLength = -1;
    this.codings = null;
    this.hosts = 0;
    this.options = null;

    const fields = headers.fields;
    let connection = '';
    let kept = 0;
    for (let i = 0; i < fields.length; i += 2) {
      const name = fields[i];
      const value = fields[i + 1];
      if (name === 'host') {
        if (this.hosts > 0 && this.asHaproxy !== undefined && value === headers.get('host'))
          continue;
        this.hosts++;
      } else if (name === 'content-length') {
        if (!this.readLength(value)) continue;
      } else if (name === 'connection') {
        connection = connection === '' ? value : `${connection},${value}`;
        continue;
      } else if (name === 'transfer-encoding') {
        this.codings = this.codings === null ? value : `${this.codings},${value}`;
      } else if (name === 'keep-alive') {
        this.idleSeconds = Number(/\btimeout=(\d+)/i.exec(value)?.[1] ?? Infinity);
      }
      fields[kept++] = name;
      fields[kept++] = value;
    }
    headers.truncate(kept);

    if (connection === 'keep-alive') this.keepAlive = true;
    else if (connection !== '') this.readConnection(connection, headers);
    if (this.codings === null) return;
    if (version === '1.0') {
      if (this.asHaproxy === undefined) throw malformed('Transfer-Encoding in HTTP/1.0');
      this.keepAlive = false;
    }
    if (this.contentLength >= 0) {
      // Somebody on the way may frame this message by its length, so nothing may follow it.
      headers.remove('content-length');
      this.contentLength = -1;
      if (!this.asHaproxy?.keepAfterTwoFramings) this.keepAlive = false;
    }
  }

  /** Returns whether this is the first such field. Repeats must agree. */
  private readLength(value: string): boolean {
    const first = this.contentLength < 0;
    let length = parseLength(value);
    if (length < 0) {
      const lengths = tokens(value).map(parseLength);
      if (lengths.every((other) => other === lengths[0])) length = lengths[0];
    }
    if (length < 0) throw malformed('invalid Content-Length');
    if (!first && length !== this.contentLength) throw malformed('conflicting Content-Length');
    this.contentLength = length;
    return first;
  }

  private readConnection(value: string, headers: Headers): void {
    const options = new Set(tokens(value));
    if (options.delete('keep-alive')) this.keepAlive = true;
    if (options.delete('close')) this.keepAlive = false;
    this.options = options;
    this.wantsUpgrade = options.has('upgrade');
    if (options.size > 0 && this.asHaproxy === undefined)
      headers.removeIf((name) => options.has(name) && !END_TO_END.has(name));
    if (this.wantsUpgrade) headers.add('connection', 'upgrade');
  }

  private readUpgrade(head: RequestHead): void {
    head.upgrade = head.headers
      .getAll('upgrade')
      .flatMap((value) => value.split(','))
      .map(trimBlanks)
      .filter((protocol) => protocol !== '' && !carriesRequests(protocol))
      .join(', ');
  }

  private checkTarget(head: RequestHead, requiresHost: boolean, byTarget: boolean): void {
    const { method, target, headers } = head;
    if (this.hosts > 1) throw malformed('more than one Host');
    if (byTarget && target.charCodeAt(0) !== 0x2f) {
      if (method === 'CONNECT') headers.set('host', target);
      else if (takeHostFromTarget(head)) return;
    }
    const host = headers.get('host');
    if (host === undefined ? requiresHost && head.version === '1.1' : !isAuthority(host)) {
      throw malformed('missing or invalid Host');
    }
    if (method === 'CONNECT') {
      if (!isConnectTarget(target) && !this.asHaproxy?.acceptViolations)
        throw malformed('CONNECT needs host:port');
      if (head.bodyLength !== 0) throw malformed('CONNECT with a body');
      this.matchHost(head, target, WEB_PORT.exec(target)?.[0]);
      if (!requiresHost) editHost(headers, (text) => text.replace(WEB_PORT, ''));
    } else if (target.charCodeAt(0) !== 0x2f && !(target === '*' && method === 'OPTIONS')) {
      const absolute = ABSOLUTE_TARGET.exec(target);
      if (absolute === null) throw malformed('invalid request target');
      this.matchHost(head, absolute[2], DEFAULT_PORTS[absolute[1].toLowerCase()]);
      normalizeAbsolute(head, absolute[0].length, DEFAULT_PORTS[absolute[1].toLowerCase()]);
    }
  }

  /** Routing goes by Host, and a server may go by the target, so the two must say the same. */
  private matchHost(head: RequestHead, authority: string, defaultPort: string | undefined): void {
    const host = head.headers.get('host');
    if (!isAuthority(authority)) throw malformed('invalid host in the request target');
    if (host === undefined) {
      head.headers.add('host', authority);
    } else if (
      !this.asHaproxy?.acceptViolations &&
      withoutDefaultPort(host, defaultPort) !== withoutDefaultPort(authority, defaultPort)
    ) {
      throw malformed('Host differs from the request target');
    }
  }
}
