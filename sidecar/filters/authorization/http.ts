// Asks an authorization service with a plain HTTP request that resembles the client's.
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import { ownHead, RequestHead } from '../../http/message.js';
import type { HttpAuthorization } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { anyHeader, anySpelling, isOrdinary, type TextTest } from '../fields.js';
import type { CheckProtocol } from './protocol.js';

const ALWAYS_RELAYED = ['location', 'www-authenticate', 'content-type', 'content-encoding'];

function pick(headers: Headers, wanted: TextTest): string[] {
  const picked = headers.clone();
  picked.removeIf((name) => !isOrdinary(name) || !wanted(name));
  return picked.fields;
}

export function overHttp(spec: HttpAuthorization): CheckProtocol {
  const { pathPrefix = '', denialHeaders = [] } = spec;
  if (!/^(\/[!-~]*)?$/.test(pathPrefix) || pathPrefix.includes('#'))
    throw new FieldError(['pathPrefix'], 'must be a path that starts with "/"');
  const replaces = anyHeader(['upstreamHeaders'], spec.upstreamHeaders);
  const isReplaced = anySpelling(['upstreamHeaders'], spec.upstreamHeaders);
  const isForged: TextTest = (name) => isOrdinary(name) && isReplaced(name);
  const appends = anyHeader(['appendUpstreamHeaders'], spec.appendUpstreamHeaders);
  const responds = anyHeader(['responseHeaders'], spec.responseHeaders);
  const listed = anyHeader(['denialHeaders'], denialHeaders);
  const relays: TextTest = (name) =>
    denialHeaders.length === 0 || ALWAYS_RELAYED.includes(name) || listed(name);
  return {
    ask({ request }, shown, body) {
      const { method, target, pathStart, authority } = request as RequestHead;
      const rest = target.slice(pathStart);
      shown.removeIf((name) => !isOrdinary(name));
      shown.fields.unshift('host', authority);
      if (body.length === 0 && method !== 'GET') shown.add('content-length', '0');
      const path = pathPrefix + (rest.startsWith('/') ? rest : `/${rest}`);
      // A 200 to CONNECT would open a tunnel to the service.
      return [new RequestHead(method === 'CONNECT' ? 'GET' : method, path, '1.1', shown), body];
    },
    dropForged(stream) {
      stream.request?.headers.removeIf(isForged);
      stream.withholdTrailers(isForged);
    },
    read({ head: { status, headers }, body }, { request }) {
      if (status >= 500) return new Failure('bad_response', `status ${status}`);
      if (status !== 200)
        return { allowed: false, head: ownHead(status, pick(headers, relays)), body };
      request?.headers.fields.push(...pick(headers, (name) => replaces(name) || appends(name)));
      const added = pick(headers, responds);
      return { allowed: true, editResponse: ({ fields }) => void fields.push(...added) };
    },
  };
}
