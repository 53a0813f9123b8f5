// The fields that Envoy keeps on one line, however many they come on. Its conditions see the joined value.
import type { Headers } from '../../http/headers.js';

const OF_BOTH = `cache-control content-encoding content-type proxy-status via x-envoy-attempt-count
  x-envoy-decorator-operation x-request-id`;
const OF_REQUESTS = `accept accept-encoding access-control-request-headers access-control-request-method
  access-control-request-private-network authentication authorization cdn-loop grpc-accept-encoding if-match
  if-modified-since if-none-match if-range if-unmodified-since origin pragma referer user-agent x-client-trace-id
  x-envoy-downstream-service-cluster x-envoy-downstream-service-node x-envoy-original-host x-envoy-original-path
  x-forwarded-client-cert x-forwarded-for x-forwarded-host x-forwarded-port x-forwarded-proto`;
const OF_RESPONSES = `access-control-allow-credentials access-control-allow-headers access-control-allow-methods
  access-control-allow-origin access-control-allow-private-network access-control-expose-headers
  access-control-max-age age date etag expires grpc-message grpc-status last-modified location server vary
  x-envoy-upstream-service-time`;

export const ONE_LINE: Record<'request' | 'response', ReadonlySet<string>> = {
  request: new Set(`${OF_BOTH} ${OF_REQUESTS}`.split(/\s+/)),
  response: new Set(`${OF_BOTH} ${OF_RESPONSES}`.split(/\s+/)),
};

/** No comma stands beside what is empty. */
export function joined(before: string, value: string): string {
  return before === '' || value === '' ? before + value : `${before},${value}`;
}

/** Where the name first stands among these names and values, or -1 if it is not before `end`. */
function placeOf(fields: readonly string[], name: string, end: number): number {
  for (let at = 0; at < end; at += 2) if (fields[at] === name) return at;
  return -1;
}

export function joinLines(headers: Headers, names: ReadonlySet<string>): void {
  const { fields } = headers;
  let kept = 0;
  for (let at = 0; at < fields.length; at += 2) {
    const first = names.has(fields[at]) ? placeOf(fields, fields[at], kept) : -1;
    if (first >= 0) {
      fields[first + 1] = joined(fields[first + 1], fields[at + 1]);
      continue;
    }
    fields[kept++] = fields[at];
    fields[kept++] = fields[at + 1];
  }
  headers.truncate(kept);
}
