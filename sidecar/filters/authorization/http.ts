// Asks an authorization service with a plain HTTP request that resembles the client's.
import { Failure } from '../../http/failure.js';
import { Headers, trimBlanks } from '../../http/headers.js';
import { ownHead, RequestHead } from '../../http/message.js';
import { inAnySpelling } from '../../http/spellings.js';
import type { ExternalAuthorization } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import { anyHeader, anyMatch, anySpelling, isOrdinary, type TextTest } from '../fields.js';
import type { Struct } from '../metadata.js';
import { asText, joined } from './attributes.js';
import type { CheckProtocol } from './protocol.js';

const FOR_CLIENT = ['location', 'www-authenticate'];
const OF_BODY = ['content-type', 'content-encoding'];
const TO_REMOVE = 'x-envoy-auth-headers-to-remove';

function pick(headers: Headers, wanted: TextTest): string[] {
  const picked = headers.clone();
  picked.removeIf((name) => !isOrdinary(name) || name === TO_REMOVE || !wanted(name));
  return picked.fields;
}

function pathOf(field: string, path: string): string {
  if (/^(\/[!-~]*)?$/.test(path) && !path.includes('#')) return path;
  throw new FieldError([field], 'must be a path that starts with "/"');
}

function removeAsked(stream: Stream, verdict: Headers): void {
  const names = verdict.getAll(TO_REMOVE).flatMap((line) => line.toLowerCase().split(','));
  if (names.length === 0) return;
  const isNamed = inAnySpelling(...names.map(trimBlanks));
  stream.request?.headers.removeIf((name) => isNamed(name) && isOrdinary(name));
  stream.withholdTrailers(isNamed);
}

/** `shows` tells which of a request's headers the service sees. */
export function overHttp(all: ExternalAuthorization, shows: TextTest): CheckProtocol {
  const { http: spec = {}, asEnvoy = false, rawHeaders } = all;
  const { denialHeaders = [], metadataHeaders } = spec;
  const prefix = pathOf('pathPrefix', spec.pathPrefix ?? '');
  const fixedPath = pathOf('path', spec.path ?? '');
  const anyName = asEnvoy ? anyMatch : anyHeader;
  const replaces = anyName(['upstreamHeaders'], spec.upstreamHeaders);
  const isReplaced = anySpelling(['upstreamHeaders'], spec.upstreamHeaders);
  // With Envoy, a header that the service has seen and left alone, such as Authorization, reaches the server.
  const isApproved: TextTest = (name) => asEnvoy && shows(name);
  const isForged: TextTest = (name) => isOrdinary(name) && isReplaced(name) && !isApproved(name);
  const appends = anyName(['appendUpstreamHeaders'], spec.appendUpstreamHeaders);
  const responds = anyName(['responseHeaders'], spec.responseHeaders);
  const keeps = anyName(['metadataHeaders'], metadataHeaders);
  const listed = anyName(['denialHeaders'], denialHeaders);
  const always = asEnvoy ? FOR_CLIENT : [...FOR_CLIENT, ...OF_BODY];
  const relays: TextTest = (name) =>
    denialHeaders.length === 0 || always.includes(name) || listed(name);

  function editRequest({ headers }: RequestHead, verdict: Headers): void {
    if (!asEnvoy)
      return void headers.fields.push(...pick(verdict, (name) => replaces(name) || appends(name)));
    const set = pick(verdict, replaces);
    for (let i = 0; i < set.length; i += 2) headers.set(set[i], set[i + 1]);
    headers.fields.push(...pick(verdict, appends));
  }

  function metadataOf(verdict: Headers): Struct | undefined {
    const kept = metadataHeaders === undefined ? [] : pick(verdict, keeps);
    const struct: Struct = Object.create(null);
    for (let i = 0; i < kept.length; i += 2) struct[kept[i]] = asText(kept[i + 1]);
    return kept.length === 0 ? undefined : struct;
  }

  return {
    ask({ request }, shown, body) {
      const { method, target, pathStart, authority } = request as RequestHead;
      const rest = target.slice(pathStart);
      shown.removeIf((name) => !isOrdinary(name));
      const sent = asEnvoy && !rawHeaders ? new Headers([...joined(shown, true)].flat()) : shown;
      sent.fields.unshift('host', authority);
      if (body.length === 0 && (asEnvoy || method !== 'GET')) sent.add('content-length', '0');
      const path = fixedPath || prefix + (rest.startsWith('/') ? rest : `/${rest}`);
      // A 200 to CONNECT would open a tunnel to the service.
      return [new RequestHead(method === 'CONNECT' ? 'GET' : method, path, '1.1', sent), body];
    },
    dropForged(stream) {
      stream.request?.headers.removeIf(isForged);
      stream.withholdTrailers((name) => isOrdinary(name) && isReplaced(name));
    },
    read({ head: { status, headers }, body }, stream) {
      if (status >= 500) return new Failure('bad_response', `status ${status}`);
      const metadata = metadataOf(headers);
      if (status !== 200)
        return { kind: 'denied', head: ownHead(status, pick(headers, relays)), body, metadata };
      editRequest(stream.request as RequestHead, headers);
      removeAsked(stream, headers);
      const added = pick(headers, responds);
      const editResponse = ({ fields }: Headers): void => void fields.push(...added);
      // Envoy does not choose the route again for lines that are only appended.
      const keepsRoute = asEnvoy && !headers.has(TO_REMOVE) && pick(headers, replaces).length === 0;
      return { kind: 'allowed', keepsRoute, editResponse, metadata };
    },
  };
}
