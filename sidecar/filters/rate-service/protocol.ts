// Envoy's ShouldRateLimit call, and the header fields that its response asks for.
import protobuf from 'protobufjs/light.js';
import { isFieldValue, isToken, trimBlanks } from '../../http/headers.js';
import { descriptor } from '../../model/generated/rate-limit.js';
import { toByteString } from '../../net/latin1.js';
import { isOrdinary } from '../fields.js';
import type { GrpcMethod } from '../grpc-call.js';
import type { WireStruct } from '../struct.js';
import type { Descriptor } from './descriptors.js';

const PACKAGE = 'envoy.service.ratelimit.v3';
const DAY = 86_400;
/** By the number of a unit: unknown, second, minute, hour, day, month, year and week. */
const UNIT_SECONDS = [0, 1, 60, 3600, DAY, 30 * DAY, 365 * DAY, 7 * DAY];
const root = protobuf.Root.fromJSON(JSON.parse(descriptor));

export const OVER_LIMIT = 2;
export const SHOULD_RATE_LIMIT: GrpcMethod = {
  path: `/${PACKAGE}.RateLimitService/ShouldRateLimit`,
  request: root.lookupType(`${PACKAGE}.RateLimitRequest`),
  response: root.lookupType(`${PACKAGE}.RateLimitResponse`),
};

interface HeaderValue {
  key: string;
  value: string;
}

interface Limit {
  name: string;
  requestsPerUnit: number;
  unit: number;
}

interface DescriptorStatus {
  code: number;
  currentLimit: Limit | null;
  limitRemaining: number;
  durationUntilReset: { seconds: number | { toString(): string } } | null;
}

export interface RateLimitResponse {
  overallCode: number;
  statuses: DescriptorStatus[];
  responseHeadersToAdd: HeaderValue[];
  requestHeadersToAdd: HeaderValue[];
  rawBody: Uint8Array;
  dynamicMetadata: WireStruct | null;
}

export function requestOf(domain: string | undefined, descriptors: readonly Descriptor[]): object {
  return {
    domain,
    descriptors: descriptors.map(({ entries, limit, hits, givesBack }) => ({
      entries,
      limit,
      hitsAddend: hits === undefined ? undefined : { value: hits },
      isNegativeHits: givesBack || undefined,
    })),
  };
}

/** Names and values in turn. Those that are not valid, or would frame or route a message, are left out. */
export function fieldsOf(headers: readonly HeaderValue[]): string[] {
  return headers.flatMap(({ key, value }) => {
    const name = key.toLowerCase();
    const text = trimBlanks(toByteString(value));
    return isToken(name) && isOrdinary(name) && isFieldValue(text) ? [name, text] : [];
  });
}

function policyOf({ currentLimit }: DescriptorStatus): string[] {
  if (currentLimit === null) return [];
  const { name, requestsPerUnit, unit } = currentLimit;
  const window = UNIT_SECONDS[unit];
  if (!window) return [];
  return [`${requestsPerUnit};w=${window}${name === '' ? '' : `;name="${name}"`}`];
}

function secondsToReset({ durationUntilReset }: DescriptorStatus): number {
  return Number(durationUntilReset?.seconds ?? 0);
}

/** They tell of the limit that has the least room, unless the descriptor at its index is not to be shown. */
export function quotaOf(
  statuses: readonly DescriptorStatus[],
  isShown: (index: number) => boolean,
): HeaderValue[] {
  const limited = statuses.filter(({ currentLimit }) => currentLimit !== null);
  const tightest = limited.sort((a, b) => a.limitRemaining - b.limitRemaining).at(0);
  if (tightest === undefined || !isShown(statuses.indexOf(tightest))) return [];
  const policies = statuses.filter((_, index) => isShown(index)).flatMap(policyOf);
  const limits = [tightest.currentLimit?.requestsPerUnit, ...policies];
  return [
    { key: 'x-ratelimit-limit', value: limits.join(', ') },
    { key: 'x-ratelimit-remaining', value: String(tightest.limitRemaining) },
    { key: 'x-ratelimit-reset', value: String(secondsToReset(tightest)) },
  ];
}

/** The seconds until no limit is exceeded; undefined if the service does not say. */
export function waitOf(statuses: readonly DescriptorStatus[]): number | undefined {
  const exceeded = statuses.filter(({ code }) => code === OVER_LIMIT);
  if (exceeded.length === 0) return undefined;
  return exceeded.reduce((most, status) => Math.max(most, secondsToReset(status)), 1);
}
