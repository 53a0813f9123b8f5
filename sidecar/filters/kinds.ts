// The kinds of filter, by their field in the Filter message. Each is loaded by its first use.
import { loadPart } from '../base/load.js';
import type { Filter } from '../model/generated/types.js';
import type { FilterKind } from './kind.js';

export type FilterKey = Exclude<keyof Filter, 'name' | 'condition'>;

export interface FilterModule<Spec> {
  readonly create: FilterKind<Spec>;
  /** For a filter that is given no name. Without it, the filter is named after its kind. */
  readonly defaultName?: (spec: Spec) => string | undefined;
  /** The error for a filter of this kind that is given a `condition`, if it can have none. */
  readonly conditionRefusal?: string;
}

export type FilterKinds = {
  [Key in FilterKey]?: () => FilterModule<NonNullable<Filter[Key]>>;
};

/** Extensions add theirs. */
export const FILTER_KINDS: FilterKinds = {
  rateLimit: () => loadPart(() => import('./rate-limit.js')),
  rateLimitService: () => loadPart(() => import('./rate-service/filter.js')),
  tokenBuckets: () => loadPart(() => import('./token-buckets/filter.js')),
  connectionLimit: () => loadPart(() => import('./connection-limit.js')),
  requestBuffer: () => loadPart(() => import('./request-buffer.js')),
  compression: () => loadPart(() => import('./compression/filter.js')),
  cache: () => loadPart(() => import('./cache/filter.js')),
  bandwidth: () => loadPart(() => import('./bandwidth.js')),
  access: () => loadPart(() => import('./access/filter.js')),
  jwt: () => loadPart(() => import('./jwt/filter.js')),
  externalAuthorization: () => loadPart(() => import('./authorization/filter.js')),
  cors: () => loadPart(() => import('./cors.js')),
  trace: () => loadPart(() => import('./trace.js')),
  rules: () => loadPart(() => import('./rules.js')),
  fault: () => loadPart(() => import('./fault.js')),
  normalization: () => loadPart(() => import('./normalization.js')),
  forwarding: () => loadPart(() => import('./forwarding/filter.js')),
  grpcWeb: () => loadPart(() => import('./grpc-web/filter.js')),
  affinity: () => loadPart(() => import('./persistence/affinity.js')),
  envoyEmulation: () => loadPart(() => import('./emulation/filter.js')),
  envoyRouter: () => loadPart(() => import('./emulation/router.js')),
  internalRedirect: () => loadPart(() => import('./internal-redirect.js')),
  headers: () => loadPart(() => import('./headers.js')),
  healthEndpoint: () => loadPart(() => import('./health/filter.js')),
  decompression: () => loadPart(() => import('./compression/decompression.js')),
  basicAuth: () => loadPart(() => import('./basic-auth.js')),
  originCheck: () => loadPart(() => import('./origin-check.js')),
  grpcBridge: () => loadPart(() => import('./grpc-bridge.js')),
  metadata: () => loadPart(() => import('./metadata-edits.js')),
  attemptHeaders: () => loadPart(() => import('./attempt-headers.js')),
  tcpService: () => loadPart(() => import('./tcp-service.js')),
  upgrades: () => loadPart(() => import('./upgrades.js')),
};
