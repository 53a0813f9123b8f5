// Asks an authorization service with Envoy's Check call.
import protobuf from 'protobufjs/light.js';
import { Failure } from '../../http/failure.js';
import { isFieldValue, isToken, trimBlanks, type Headers } from '../../http/headers.js';
import { ownHead, type RequestHead } from '../../http/message.js';
import { descriptor } from '../../model/generated/authorization.js';
import { inAnySpelling } from '../../http/spellings.js';
import type { GrpcAuthorization } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Stream } from '../../stream/stream.js';
import { isOrdinary } from '../fields.js';
import { UnaryCalls, type GrpcMethod } from '../grpc-call.js';
import type { FilterSite } from '../kind.js';
import { parametersOf, withParameters } from '../query.js';
import { asText, connectionAttributes, requestAttributes } from './attributes.js';
import type { CheckProtocol, Decision } from './protocol.js';

const PACKAGE = 'envoy.service.auth.v3';
const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const CHECK: GrpcMethod = {
  path: `/${PACKAGE}.Authorization/Check`,
  request: root.lookupType(`${PACKAGE}.CheckRequest`),
  response: root.lookupType(`${PACKAGE}.CheckResponse`),
};

enum AppendAction {
  Unset,
  AddIfAbsent,
  Overwrite,
  OverwriteIfPresent,
}

interface HeaderOption {
  header: { key: string; value: string; rawValue: Uint8Array } | null;
  append: { value: boolean } | null;
  appendAction: AppendAction;
}

interface Approval {
  headers: HeaderOption[];
  headersToRemove: string[];
  responseHeadersToAdd: HeaderOption[];
  queryParametersToSet: { key: string; value: string }[];
  queryParametersToRemove: string[];
}

interface CheckResponse {
  status: { code: number } | null;
  okResponse: Approval | null;
  deniedResponse: { status: { code: number } | null; headers: HeaderOption[]; body: string } | null;
}

function fieldOf({ header }: HeaderOption): [name: string, value: string] {
  const raw = Buffer.from(header?.rawValue ?? []).toString('latin1');
  return [header?.key.toLowerCase() ?? '', trimBlanks(raw || toByteString(header?.value ?? ''))];
}

function isSound(option: HeaderOption): boolean {
  const [name, value] = fieldOf(option);
  return isToken(name.replace(/^:/, '')) && isFieldValue(value);
}

/** `adds` is what an option that says nothing does to a header that is there already. */
function edit(headers: Headers, options: readonly HeaderOption[], adds: boolean): void {
  for (const option of options) {
    const { append, appendAction: action } = option;
    const [name, value] = fieldOf(option);
    if (!isToken(name) || !isOrdinary(name)) continue;
    if (action === (headers.has(name) ? AppendAction.AddIfAbsent : AppendAction.OverwriteIfPresent))
      continue;
    if (append?.value ?? (adds && action === AppendAction.Unset)) headers.add(name, value);
    else headers.set(name, value);
  }
}

function approve(approval: Approval, stream: Stream): Decision | Failure {
  const request = stream.request as RequestHead;
  const { headers, responseHeadersToAdd, queryParametersToSet: set } = approval;
  if (![...headers, ...responseHeadersToAdd].every(isSound))
    return new Failure('bad_response', 'a header that is not valid');
  const written = headers.map((option) => fieldOf(option)[0]);
  const removed = approval.headersToRemove.map((name) => name.toLowerCase());
  const isNamed = inAnySpelling(...written, ...removed);
  request.headers.removeIf((name) => isNamed(name) && isOrdinary(name) && !written.includes(name));
  stream.withholdTrailers(isNamed);
  edit(request.headers, headers, false);
  request.headers.removeIf((name) => removed.includes(name) && isOrdinary(name));
  const dropped = [...approval.queryParametersToRemove, ...set.map(({ key }) => key)];
  if (dropped.length > 0 && request.path !== '') {
    const kept = parametersOf(request.target).filter(({ name }) => !dropped.includes(name));
    const added = new URLSearchParams(set.map(({ key, value }): [string, string] => [key, value]));
    const texts = [...kept.map(({ text }) => text), added.toString()];
    request.target = withParameters(request.target, texts.filter(Boolean));
  }
  return { allowed: true, editResponse: (fields) => edit(fields, responseHeadersToAdd, true) };
}

function deny(denial: CheckResponse['deniedResponse']): Decision {
  const code = denial?.status?.code ?? 0;
  const head = ownHead(code >= 200 && code <= 599 ? code : 403);
  // A denial stands, whatever is wrong with its headers.
  edit(head.headers, denial?.headers.filter(isSound) ?? [], true);
  return { allowed: false, head, body: Buffer.from(denial?.body ?? '') };
}

export function overGrpc(
  spec: GrpcAuthorization,
  cluster: string,
  timeout: number,
  site: FilterSite,
  ofConnections: boolean,
): CheckProtocol {
  const { authority, context = [] } = spec;
  const calls = new UnaryCalls<CheckResponse>(CHECK, { cluster, authority, timeout });
  const extensions = context.map(({ name, value = '' }, index) => {
    if (name === undefined) throw new FieldError(['context', index, 'name'], 'is required');
    return { name, format: site.format(['grpc', 'context', index, 'value'], value) };
  });
  return {
    ask(stream, shown, body) {
      const contextExtensions = Object.fromEntries(
        extensions.map(({ name, format }) => [name, asText(format(stream))]),
      );
      const attributes = {
        ...connectionAttributes(stream, spec),
        ...(ofConnections ? {} : requestAttributes(stream, shown, body, spec)),
        contextExtensions,
      };
      return calls.encode({ attributes });
    },
    read(reply, stream) {
      const response = calls.decode(reply);
      if (response instanceof Failure) return response;
      // A missing status reads as OK, which must not outweigh a denial.
      if ((response.status?.code ?? 0) !== 0 || (!response.status && response.deniedResponse))
        return deny(response.deniedResponse);
      if (ofConnections) return { allowed: true };
      return response.okResponse ? approve(response.okResponse, stream) : { allowed: true };
    },
  };
}
