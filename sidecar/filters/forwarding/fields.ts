// The x-envoy-* fields that a request loses, by where it comes from.

function named(words: string): string[] {
  return words.split(/\s+/).map((word) => `x-envoy-${word}`);
}

/** Orders to the first proxy that sees them, which the next must not take for its own. */
export const ORDERS = named(
  `hedge-on-per-try-timeout max-retries retriable-header-names retriable-status-codes retry-grpc-on
  retry-on upstream-alt-stat-name upstream-rq-per-try-timeout-ms upstream-rq-timeout-alt-response
  upstream-rq-timeout-ms upstream-stream-duration-ms`,
);

export const FROM_ANYONE = [...named('internal'), ...ORDERS];

export const FROM_OUTSIDE = named('expected-rq-timeout-ms force-trace ip-tags original-url');

/** Beside those, where a request from outside meets its first proxy. */
export const AT_THE_EDGE = named(
  `decorator-operation downstream-service-cluster downstream-service-node external-address original-host
  original-path`,
);
