// The heads of requests and responses, the same for every version of HTTP.
import { STATUS_CODES } from 'node:http';
import { Headers } from './headers.js';

export type HttpVersion = '1.0' | '1.1' | '2.0' | '3.0';

/** The `bodyLength` of a body whose end is known only when it comes. */
export const UNKNOWN_LENGTH = -1;

const IDEMPOTENT_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);

const CONNECT_TARGET = /^(\[[\da-f:.]+\]|[^/?@:[\]]+):\d+$/i;
const HOST = /^[\w.~%!$&'()*+;=:[\]-]*$/;

export function isAuthority(text: string): boolean {
  return HOST.test(text);
}

export function isConnectTarget(text: string): boolean {
  return CONNECT_TARGET.test(text);
}

export class RequestHead {
  /**
   * The size of the body: 0, a length, or UNKNOWN_LENGTH. A mux frames the message by this, whatever
   * the header fields say, so no edit of those can make two hops disagree on where it ends.
   */
  bodyLength = 0;
  /** The protocols that the client asks to switch to, or ''. */
  upgrade = '';
  /** It came by HTTP/2 or HTTP/3, and ended its stream. */
  ended = false;
  /** It came by HTTP/2 or HTTP/3 with no host, as an HTTP/1.0 request does from another proxy. */
  hostless = false;
  /** What the Connection field of HTTP/1 has named, beside "close" and "keep-alive". Those fields are gone. */
  connectionOptions: ReadonlySet<string> | null = null;
  /** Though it came as HTTP/1.0, a server of HTTP/1 gets it as 1.1. */
  leavesAsHttp11 = false;
  /** It is a CONNECT that the proxy answers. Its server gets only the bytes that follow. */
  endsHere = false;
  /** As HTTP/2 or an absolute target gives it, or ''. */
  scheme = '';
  /** The fields before any filter had them; null in a stream that has no filter. */
  sentFields: string[] | null = null;
  /** A filter has taken something in it as proof of who the client is. */
  authenticated = false;
  /** Its scheme and authority came apart from its path, and rules see them as one absolute URI. */
  impliesUri = false;
  /** An HTTP/1 server is asked to close after its response. */
  declare closesServer?: true;
  /** What its first line has in place of a version of HTTP, such as "RTSP/1.0". */
  declare foreignProtocol?: string;
  /** Its fields were accepted though they break the standard. */
  declare violates?: true;

  constructor(
    public method: string,
    /** As sent: "/path?query", an absolute URI, "host:port" for CONNECT, or "*". */
    public target: string,
    public version: HttpVersion,
    readonly headers: Headers,
  ) {}

  /** The host and port that the request is for, as sent, or ''. */
  get authority(): string {
    return this.headers.get('host') ?? '';
  }

  /** The target as rules and logs see it. */
  get uri(): string {
    const { target } = this;
    if (!this.impliesUri || (target.charCodeAt(0) !== 0x2f && target !== '*')) return target;
    return `${this.scheme}://${this.authority}${target === '*' ? '' : target}`;
  }

  /** Where the path starts in the target; the target's length if it has neither path nor query. */
  get pathStart(): number {
    const target = this.target;
    if (target.charCodeAt(0) === 0x2f) return 0;
    const separator = target.indexOf('://');
    if (separator < 0) return target.length;
    let index = separator + 3;
    while (index < target.length && target[index] !== '/' && target[index] !== '?') index++;
    return index;
  }

  /** The path without the query; '' for CONNECT and "*". */
  get path(): string {
    const mark = this.target.indexOf('?');
    return this.target.slice(this.pathStart, mark < 0 ? this.target.length : mark);
  }

  /** What follows the question mark, if there is one. */
  get query(): string | undefined {
    const mark = this.target.indexOf('?');
    return mark < 0 ? undefined : this.target.slice(mark + 1);
  }

  /** Its target is neither a path nor "*". */
  get isForProxy(): boolean {
    return !/^[/*]/.test(this.uri);
  }

  get idempotent(): boolean {
    return IDEMPOTENT_METHODS.has(this.method);
  }
}

export class ResponseHead {
  /** As in RequestHead. It is 0 after HEAD, whatever Content-Length announces. */
  bodyLength = 0;
  /** As in RequestHead. */
  ended = false;
  /** Both directions carry opaque bytes from here on: a 101, or a 2xx to CONNECT. */
  tunnel = false;
  /** HTTP/1 transfer codings that are still applied to the body, or ''. */
  codings = '';
  /** Its body ends with the server's connection. */
  declare endsByClose?: true;
  /** As in RequestHead. */
  declare foreignProtocol?: string;
  /** As in RequestHead. */
  declare violates?: true;

  constructor(
    public status: number,
    public reason: string,
    public version: HttpVersion,
    readonly headers: Headers,
  ) {}
}

/** Neither payload nor trailers follow this head. In HTTP/2 and HTTP/3, trailers can follow a length of 0. */
export function isWholeMessage({
  bodyLength,
  ended,
  version,
}: RequestHead | ResponseHead): boolean {
  return bodyLength === 0 && (ended || version === '1.1' || version === '1.0');
}

export function reasonFor(status: number): string {
  return STATUS_CODES[status] ?? 'Other';
}

/** The head of a response of the proxy's own. */
export function ownHead(status: number, fields: string[] = []): ResponseHead {
  return new ResponseHead(status, reasonFor(status), '1.1', new Headers(fields));
}

/** Whether a response with this status, to this method, never has a body. */
export function isBodiless(method: string, status: number): boolean {
  return status === 204 || status === 304 || status < 200 || method === 'HEAD';
}
