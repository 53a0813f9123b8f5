// Asks an authorization service with Envoy's Check call.
import protobuf from 'protobufjs/light.js';
import { Failure } from '../../http/failure.js';
import { ownHead } from '../../http/message.js';
import { descriptor } from '../../model/generated/authorization.js';
import type { ExternalAuthorization } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import type { TextTest } from '../fields.js';
import { UnaryCalls, type GrpcMethod } from '../grpc-call.js';
import type { FilterSite } from '../kind.js';
import { metadataAt, type Struct } from '../metadata.js';
import { fromStruct, toStruct, type WireStruct } from '../struct.js';
import { asText, connectionAttributes, requestAttributes } from './attributes.js';
import {
  edit,
  editRequest,
  faultOf,
  inEnvoysOrder,
  isSound,
  linesOfRefusal,
  type Approval,
  type HeaderOption,
} from './changes.js';
import type { CheckProtocol, Decision } from './protocol.js';

const PACKAGE = 'envoy.service.auth.v3';
const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const CHECK: GrpcMethod = {
  path: `/${PACKAGE}.Authorization/Check`,
  request: root.lookupType(`${PACKAGE}.CheckRequest`),
  response: root.lookupType(`${PACKAGE}.CheckResponse`),
};

interface Denial {
  status: { code: number } | null;
  headers: HeaderOption[];
  body: string;
}

interface CheckResponse {
  status: { code: number } | null;
  okResponse: Approval | null;
  deniedResponse: Denial | null;
  errorResponse: Denial | null;
  dynamicMetadata: WireStruct | null;
}

function approve(approval: Approval, stream: Stream, asEnvoy: boolean): Decision {
  const why = faultOf(approval, asEnvoy);
  if (why !== undefined) return { kind: 'invalid', why };
  editRequest(stream, approval, asEnvoy);
  const { responseHeadersToAdd: given } = approval;
  const options = asEnvoy ? inEnvoysOrder(given) : given;
  return { kind: 'allowed', editResponse: (fields) => edit(fields, options, true) };
}

function answerOf(
  kind: 'denied' | 'error',
  denial: Denial | null,
  spec: ExternalAuthorization,
): Decision {
  const { asEnvoy, errorStatus = 403 } = spec;
  const usualStatus = kind === 'error' ? errorStatus : 403;
  const code = denial?.status?.code ?? 0;
  const head = ownHead(code >= 200 && code <= 599 ? code : usualStatus);
  // A denial stands, whatever is wrong with its headers.
  const options = denial?.headers.filter(isSound) ?? [];
  if (asEnvoy) head.headers.fields.push(...linesOfRefusal(options, kind));
  else edit(head.headers, options, true);
  return { kind, head, body: Buffer.from(denial?.body ?? '') };
}

/** What Envoy takes for a valid parameter, in which it counts even an escape as a fault. */
const PLAIN = /^[\w*.-]*$/;

function decide(response: CheckResponse, stream: Stream, spec: ExternalAuthorization): Decision {
  const { asEnvoy = false } = spec;
  const { status, okResponse, deniedResponse, errorResponse } = response;
  const refusal = deniedResponse ?? errorResponse;
  const parameters = okResponse?.queryParametersToSet ?? [];
  // A missing status reads as OK, which must not outweigh a denial.
  const allows = status === null ? refusal === null : status.code === 0;
  if (
    allows &&
    spec.refuseInvalid &&
    !parameters.every(({ key, value }) => PLAIN.test(key + value))
  )
    return { kind: 'invalid', why: 'a parameter that has more than letters, digits and "*-._"' };
  if (allows)
    return okResponse && !spec.connections
      ? approve(okResponse, stream, asEnvoy)
      : { kind: 'allowed' };
  if (errorResponse) return answerOf('error', errorResponse, spec);
  if (spec.refuseInvalid && deniedResponse?.headers.every(isSound) === false)
    return { kind: 'invalid', why: 'a header that is not valid' };
  return answerOf('denied', deniedResponse, spec);
}

/** As Envoy's Metadata. */
function metadataOf(namespaces: readonly [string, unknown][]): object {
  const present = namespaces.filter(([, struct]) => struct !== undefined);
  const structs = present.map(([name, struct]) => [name, toStruct(struct as Struct)]);
  return { filterMetadata: Object.fromEntries(structs) };
}

export function overGrpc(
  spec: ExternalAuthorization,
  { cluster, timeout, shows }: { cluster: string; timeout: number; shows: TextTest },
  site: FilterSite,
): CheckProtocol {
  const {
    authority,
    context = [],
    metadataNamespaces = [],
    routeMetadata = '{}',
  } = spec.grpc ?? {};
  const calls = new UnaryCalls<CheckResponse>(CHECK, { cluster, authority, timeout });
  const extensions = context.map(({ name, value = '' }, index) => {
    if (name === undefined) throw new FieldError(['context', index, 'name'], 'is required');
    return { name, format: site.format(['grpc', 'context', index, 'value'], value) };
  });
  const routeMetadataContext = within(['routeMetadata'], () =>
    metadataOf(Object.entries(JSON.parse(routeMetadata))),
  );
  return {
    ask(stream, shown, body) {
      const contextExtensions = Object.fromEntries(
        extensions.map(({ name, format }) => [name, asText(format(stream))]),
      );
      const metadataContext = metadataOf(
        metadataNamespaces.map((name) => [name, metadataAt(stream, [name])]),
      );
      const ofConnection = {
        ...connectionAttributes(stream, spec),
        contextExtensions,
        metadataContext,
      };
      if (spec.connections) return calls.encode({ attributes: ofConnection });
      const attributes = {
        ...ofConnection,
        ...requestAttributes(stream, shown, body, spec, shows),
        routeMetadataContext,
      };
      return calls.encode({ attributes });
    },
    read(reply, stream) {
      const response = calls.decode(reply);
      if (response instanceof Failure) return response;
      const struct = response.okResponse?.dynamicMetadata ?? response.dynamicMetadata;
      const metadata = struct === null ? undefined : fromStruct(struct);
      return { ...decide(response, stream, spec), metadata };
    },
  };
}
