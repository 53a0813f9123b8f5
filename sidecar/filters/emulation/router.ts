// Obeys the x-envoy-* fields by which a request sets its own timeouts and retries, as Envoy's router does.
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { EnvoyRouter } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Deadlines } from '../../stream/deadlines.js';
import { Verdict, type Attempt, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { RetrySettings } from '../../upstream/retry.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { BadOrder, QUIET_TIMEOUT } from './orders.js';
import {
  countOf,
  itemsOf,
  RETRY_COUNT,
  RETRY_GRPC_ON,
  RETRY_ON,
  take,
  withOrders,
} from './retry-orders.js';
import { GRPC_WORDS, RETRY_WORDS, USUAL_POLICY, type Words } from './retry-words.js';

const TIMEOUT = 'x-envoy-upstream-rq-timeout-ms';
const PER_TRY_TIMEOUT = 'x-envoy-upstream-rq-per-try-timeout-ms';
const EXPECTED_TIMEOUT = 'x-envoy-expected-rq-timeout-ms';
const ALT_RESPONSE = 'x-envoy-upstream-rq-timeout-alt-response';
const DURATION = 'x-envoy-upstream-stream-duration-ms';
const WITHOUT_EFFECT = ['x-envoy-upstream-alt-stat-name', 'x-envoy-hedge-on-per-try-timeout'];
const ORDER = /^x-envoy-(upstream-|retr|max-retries|hedge-|expected-)/;
const SHORTEST_ORDER = RETRY_ON.length;

type Check = (value: string) => boolean;

const isCount: Check = (value) => countOf(value) !== undefined;

function listOf(words: Words): Check {
  return (value) => itemsOf(value).every((word) => words.has(word));
}

const CHECKS = new Map([
  [TIMEOUT, isCount],
  [PER_TRY_TIMEOUT, isCount],
  [RETRY_COUNT, isCount],
  [RETRY_ON, listOf(RETRY_WORDS)],
  [RETRY_GRPC_ON, listOf(GRPC_WORDS)],
]);

function hasOrders({ fields }: Headers): boolean {
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    // The "e" of "x-envoy" spares nearly every other name the expression.
    if (name.length >= SHORTEST_ORDER && name[2] === 'e' && ORDER.test(name)) return true;
  }
  return false;
}

/** Zero is no limit. */
function limitOf(text: string | undefined): number | undefined {
  const count = countOf(text);
  return count === 0 ? Infinity : count;
}

class RouterFilter implements Filter, FilterHooks {
  readonly explains = true;
  private readonly checks: readonly (readonly [string, Check])[];
  /** For a route that has none. */
  private readonly usualPolicy: RetrySettings;

  constructor(
    readonly name: string,
    private readonly spec: EnvoyRouter,
    private readonly compileRetry: FilterSite['compileRetry'],
  ) {
    this.usualPolicy = compileRetry(USUAL_POLICY);
    const { strictHeaders = [] } = spec;
    const unknown = strictHeaders.findIndex((header) => !CHECKS.has(header));
    const known = [...CHECKS.keys()].join(', ');
    if (unknown >= 0) throw new FieldError(['strictHeaders', unknown], `must be one of ${known}`);
    // Envoy tries them in this order, however they are listed.
    this.checks = [...CHECKS].filter(([header]) => strictHeaders.includes(header));
  }

  attach({ request, cluster }: Stream): FilterHooks | null {
    return request === null || cluster === null ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    const { headers } = stream.request as RequestHead;
    if (!hasOrders(headers)) return Verdict.Continue;
    const fault = this.faultIn(headers);
    if (fault === null) this.obeyTimeouts(stream, headers);
    else this.refuse(stream, fault);
    return Verdict.Continue;
  }

  /** The fields for retries are read this late, because those that the route adds count too. */
  onAttempt(stream: Stream, { number }: Attempt): void {
    const { headers } = stream.request as RequestHead;
    if (number > 1 || !hasOrders(headers)) return;
    const policy = stream.ownRetry ?? stream.route?.retry ?? this.usualPolicy;
    stream.ownRetry = withOrders(policy, headers, this.compileRetry);
  }

  /** Envoy takes it for a breach of the protocol, which ends a connection of HTTP/1. */
  private refuse(stream: Stream, fault: Failure): void {
    if (stream.request?.version === '1.1') stream.downstream.drain?.();
    stream.fail(fault);
  }

  private faultIn(headers: Headers): Failure | null {
    for (const [name, isValid] of this.checks) {
      const value = headers.getAll(name).join(',');
      if (headers.has(name) && !isValid(value)) return new BadOrder(name, value);
    }
    return null;
  }

  private obeyTimeouts(stream: Stream, headers: Headers): void {
    const isExpected = this.spec.respectExpectedTimeout && headers.has(EXPECTED_TIMEOUT);
    const timeout = limitOf(isExpected ? headers.get(EXPECTED_TIMEOUT) : take(headers, TIMEOUT));
    const policy = stream.route?.retry ?? this.usualPolicy;
    const perTryTimeout = limitOf(take(headers, PER_TRY_TIMEOUT)) ?? policy.perTryTimeout;
    const maxAttemptAge = limitOf(take(headers, DURATION)) ?? null;
    stream.ownRetry = { ...policy, perTryTimeout, maxAttemptAge };
    if (take(headers, ALT_RESPONSE) !== undefined) stream.state.set(QUIET_TIMEOUT, true);
    for (const name of WITHOUT_EFFECT) headers.remove(name);
    if (timeout === undefined || stream.request?.upgrade !== '') return;
    stream.deadlines ??= new Deadlines(stream);
    stream.deadlines.responseTimeout = timeout;
  }
}

export const create: FilterKind<EnvoyRouter> = (spec, site) =>
  new RouterFilter(site.name, spec, site.compileRetry);
