// The answers that a route gives in place of a cluster.
import { ownHead, type RequestHead } from '../../http/message.js';
import type { DirectResponse, Redirect } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import { schemeOf } from '../field-match.js';
import { checkHost, compilePath } from './rewrite.js';

export type Answer = (stream: Stream, request: RequestHead) => void;

const REDIRECTS = [301, 302, 303, 307, 308];
const ANY_PORT = /:\d+$/;

/** `usual` is the request's own scheme. */
type MakeAuthority = (request: RequestHead, usual: string) => string;

function compileAuthority({ scheme, host, port, keepPort }: Redirect): MakeAuthority {
  if (port !== undefined && port > 65_535) throw new FieldError(['port'], 'can be at most 65535');
  const suffix = port ? `:${port}` : '';
  if (host) {
    const authority = checkHost(['host'], host) + suffix;
    return () => authority;
  }
  if (port) return ({ authority }) => authority.replace(ANY_PORT, '') + suffix;
  return ({ authority, headers }, usual) => {
    const former = headers.get('x-forwarded-proto')?.toLowerCase() ?? usual;
    if ((scheme || usual) === former || keepPort) return authority;
    if (former === 'http') return authority.replace(/:80$/, '');
    return former === 'https' ? authority.replace(/:443$/, '') : authority;
  };
}

export function compileRedirect(spec: Redirect): Answer {
  const { status = 301, scheme = '', path, stripQuery = false } = spec;
  if (!REDIRECTS.includes(status))
    throw new FieldError(['status'], `must be one of ${REDIRECTS.join(', ')}`);
  if (!/^[\w+.-]*$/.test(scheme)) throw new FieldError(['scheme'], `"${scheme}" is not a scheme`);
  const authorityOf = compileAuthority(spec);
  const targetOf = compilePath(['path'], path ?? { prefix: {} });
  const strips = stripQuery && path?.whole?.includes('?') !== true;
  return (stream, request) => {
    const own = stream.session.socket.tls === null ? 'http' : 'https';
    const reported = request.headers.has('x-forwarded-proto') ? schemeOf(request) : own;
    const usual = request.scheme || reported;
    const target = targetOf(request) || request.target.slice(request.pathStart);
    const rest = strips ? target.split('?', 1)[0] : target;
    const location = `${scheme || usual}://${authorityOf(request, usual)}${rest}`;
    stream.respond(ownHead(status, ['location', location]));
  };
}

export function compileResponse({ status = 200, body = '', bodyBase64 }: DirectResponse): Answer {
  if (status < 200 || status > 599) throw new FieldError(['status'], 'must be from 200 to 599');
  if (!/^[A-Za-z\d+/]*={0,2}$/.test(bodyBase64 ?? ''))
    throw new FieldError(['bodyBase64'], 'is not base64');
  const given = bodyBase64 === undefined ? Buffer.from(body) : Buffer.from(bodyBase64, 'base64');
  const bytes = status === 204 || status === 304 ? Buffer.alloc(0) : given;
  const fields = bytes.length > 0 ? ['content-type', 'text/plain'] : [];
  return (stream) => stream.respond(ownHead(status, [...fields]), bytes);
}
