// Envoy's aggregated discovery service: the parts of its messages that we use, and its methods.
import type { MethodDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs/light.js';
import { descriptor } from './generated/xds.js';

/** Room for some 500,000 servers in one response. */
export const MAX_MESSAGE_BYTES = 128 * 1024 * 1024;
export const RESOURCE_WRAPPER_URL = 'type.googleapis.com/envoy.service.discovery.v3.Resource';

export interface Any {
  type_url: string;
  value: Uint8Array;
}

export interface XdsNode {
  id: string;
  cluster?: string;
  locality?: { region?: string; zone?: string; subZone?: string };
  metadata?: { fields: Record<string, { stringValue?: string }> } | null;
  userAgentName?: string;
  clientFeatures?: string[];
}

/** A request of either variant. */
export interface XdsRequest {
  node?: XdsNode | null;
  typeUrl: string;
  responseNonce?: string;
  errorDetail?: { code: number; message: string } | null;
  /** State of the world. */
  versionInfo?: string;
  resourceNames?: string[];
  /** Delta. */
  resourceNamesSubscribe?: string[];
  resourceNamesUnsubscribe?: string[];
  initialResourceVersions?: Record<string, string>;
}

export interface XdsResource {
  name: string;
  version: string;
  /** Absent in a heartbeat. */
  resource?: Any | null;
  ttl?: { seconds: number | { toString(): string }; nanos: number } | null;
}

export interface SotwResponse {
  typeUrl: string;
  nonce: string;
  versionInfo: string;
  resources: Any[];
}

export interface DeltaResponse {
  typeUrl: string;
  nonce: string;
  systemVersionInfo: string;
  resources: XdsResource[];
  removedResources: string[];
}

export type XdsProtocol = 'delta' | 'sotw';

const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const RESOURCES_PER_PIECE = 200;
const PACKAGE = 'envoy.service.discovery.v3';

/** The writer keeps an object for each field until it finishes, so it is given a few resources at a time. */
function encodeResponse(type: protobuf.Type, message: { resources?: object[] }): Buffer {
  const { resources = [], ...head } = message;
  const pieces = [type.encode(head).finish()];
  for (let at = 0; at < resources.length; at += RESOURCES_PER_PIECE)
    pieces.push(type.encode({ resources: resources.slice(at, at + RESOURCES_PER_PIECE) }).finish());
  return Buffer.concat(pieces);
}

function method<Response>(name: string, prefix: string): MethodDefinition<XdsRequest, Response> {
  const request = root.lookupType(`${PACKAGE}.${prefix}DiscoveryRequest`);
  const response = root.lookupType(`${PACKAGE}.${prefix}DiscoveryResponse`);
  return {
    path: `/${PACKAGE}.AggregatedDiscoveryService/${name}`,
    requestStream: true,
    responseStream: true,
    requestSerialize: (message) => request.encode(message).finish() as Buffer,
    requestDeserialize: (bytes) => request.decode(bytes) as unknown as XdsRequest,
    responseSerialize: (message) => encodeResponse(response, message as object),
    responseDeserialize: (bytes) => response.decode(bytes) as Response,
  };
}

export const adsService = {
  sotw: method<SotwResponse>('StreamAggregatedResources', ''),
  delta: method<DeltaResponse>('DeltaAggregatedResources', 'Delta'),
};

export function nodeWithLabels(id: string, labels: Record<string, string>): XdsNode {
  const fields = Object.entries(labels).map(([key, stringValue]) => [key, { stringValue }]);
  return { id, metadata: { fields: Object.fromEntries(fields) } };
}

/** The string fields of the node's metadata, each as "key=value". */
export function labelsOf(node: XdsNode): string[] {
  return Object.entries(node.metadata?.fields ?? {})
    .filter(([, value]) => Object.hasOwn(value, 'stringValue'))
    .map(([key, value]) => `${key}=${value.stringValue}`);
}
