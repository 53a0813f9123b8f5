// The parameters that CGI makes of a request.
import { isHopByHop } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { Endpoint } from '../../net/address.js';
import type { Script } from './script.js';

export interface Client {
  readonly source: Endpoint;
  readonly destination: Endpoint;
  readonly secure: boolean;
}

/** Applications take HTTP_PROXY for their own proxy setting. The others have parameters of their own. */
export const NEVER_PASSED = ['proxy', 'content-length', 'content-type'];
const CREDENTIALS = ['authorization', 'proxy-authorization'];

/** With any other character, x_user could pose as an x-user that a rule has removed or set. */
export const PLAIN_NAME = /^[a-z\d-]+$/;

function isUsual(name: string): boolean {
  return (
    PLAIN_NAME.test(name) &&
    !isHopByHop(name) &&
    !CREDENTIALS.includes(name) &&
    !NEVER_PASSED.includes(name)
  );
}

function addFields(
  params: Map<string, string>,
  { fields }: RequestHead['headers'],
  passed: readonly string[],
): void {
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    if (!isUsual(name) && !passed.includes(name)) continue;
    const key = `HTTP_${name.toUpperCase().replaceAll('-', '_')}`;
    const earlier = params.get(key);
    const before = earlier === undefined ? '' : earlier + (name === 'cookie' ? '; ' : ', ');
    params.set(key, before + fields[i + 1]);
  }
}

function addLogin(params: Map<string, string>, authorization = ''): void {
  const encoded = /^basic +([a-z\d+/]+={0,2})$/i.exec(authorization)?.[1] ?? '';
  const user = /^([ -9;-~\x80-\xff]*):/.exec(Buffer.from(encoded, 'base64').toString('latin1'));
  if (user !== null) params.set('AUTH_TYPE', 'Basic').set('REMOTE_USER', user[1]);
}

/** As HAProxy does, makes the parameters that depend on others agree with those that rules have `given`. */
export function deriveAsHaproxy(
  params: Map<string, string>,
  given: ReadonlySet<string>,
  { authority }: RequestHead,
): void {
  const derive = (name: string, value: string): void => {
    if (!given.has(name)) params.set(name, value);
  };
  const docroot = params.get('DOCUMENT_ROOT') ?? '';
  derive('SCRIPT_FILENAME', docroot + (params.get('SCRIPT_NAME') ?? ''));
  const pathInfo = params.get('PATH_INFO');
  if (pathInfo?.startsWith('/')) derive('PATH_TRANSLATED', docroot + pathInfo);
  if (authority !== '') derive('SERVER_NAME', authority);
  if (params.get('QUERY_STRING') === '') params.delete('QUERY_STRING');
}

/** CONTENT_LENGTH is left to the mux. `passed` are fields that would otherwise be withheld. */
export function usualParams(
  request: RequestHead,
  { source, destination, secure }: Client,
  docroot: string,
  { name, pathInfo }: Script,
  passed: readonly string[],
): Map<string, string> {
  const { headers } = request;
  const params = new Map([
    ['GATEWAY_INTERFACE', 'CGI/1.1'],
    ['SERVER_SOFTWARE', 'Pillion'],
    ['SERVER_PROTOCOL', `HTTP/${request.version}`],
    ['SERVER_NAME', request.authority.replace(/:\d*$/, '') || destination.host],
    ['SERVER_PORT', String(destination.port)],
    ['REMOTE_ADDR', source.host],
    ['REMOTE_PORT', String(source.port)],
    ['REQUEST_METHOD', request.method],
    ['REQUEST_URI', request.target.slice(request.pathStart)],
    ['QUERY_STRING', request.query ?? ''],
    ['DOCUMENT_ROOT', docroot],
    ['SCRIPT_NAME', name],
    ['SCRIPT_FILENAME', docroot + name],
  ]);
  if (pathInfo !== '') params.set('PATH_INFO', pathInfo);
  if (pathInfo.startsWith('/')) params.set('PATH_TRANSLATED', docroot + pathInfo);
  if (secure) params.set('HTTPS', 'on');
  const type = headers.get('content-type');
  if (type !== undefined) params.set('CONTENT_TYPE', type);
  addLogin(params, headers.get('authorization'));
  addFields(params, headers, passed);
  return params;
}
