// Adds the fields that Envoy adds to requests and responses, and words the proxy's own responses as it does.
import type { Headers } from '../../http/headers.js';
import { ownHead, type RequestHead, type ResponseHead } from '../../http/message.js';
import type { EnvoyEmulation } from '../../model/generated/types.js';
import { Slot } from '../../rules/slot.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import { retrySettingsOf } from '../../stream/dispatch.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { fieldValue } from '../header-edits.js';
import type { FilterKind } from '../kind.js';
import { joinLines, ONE_LINE } from './one-line.js';
import { EnvoyReplies } from './replies.js';

const FAILS_CHECK = 'x-envoy-immediate-health-check-fail';
const OPERATION = 'x-envoy-decorator-operation';
/** Some servers refuse a request of any other method that has no Content-Length. */
const WITHOUT_BODY = new Set(['GET', 'HEAD', 'DELETE', 'TRACE', 'CONNECT']);
const GRPC_TYPE = /^application\/grpc(\+|$)/;

/** What the proxy before this one has called the request. */
export const GIVEN_OPERATION = new Slot<string>();

function firstOf(attempt: ServerAttempt): ServerAttempt {
  return attempt.previous === null ? attempt : firstOf(attempt.previous);
}

function appendVia(headers: Headers, via: string): void {
  const before = headers.getAll('via').join(',');
  headers.set('via', before === '' ? via : `${before}, ${via}`);
}

/** Over HTTP/1, the rest of such a request is not waited for. */
function isEarly({ request, awaitsClient }: Stream, response: ResponseHead): boolean {
  return request?.version === '1.1' && awaitsClient && !response.tunnel;
}

class EmulationFilter implements Filter, FilterHooks {
  readonly explains = true;
  private readonly replies: EnvoyReplies;
  private readonly serverName: string;
  private readonly via: string;
  /** The last date that was written, and its second. */
  private date = '';
  private second = -1;

  constructor(
    readonly name: string,
    private readonly spec: EnvoyEmulation,
  ) {
    this.replies = new EnvoyReplies(spec.quiet === true, spec.headLimit);
    this.serverName = fieldValue(['serverName'], spec.serverName ?? 'envoy');
    this.via = fieldValue(['via'], spec.via ?? '');
  }

  attach(stream: Stream): FilterHooks | null {
    if (stream.mode !== 'http') return null;
    stream.replyStyle = this.replies;
    // Envoy goes by the type alone, whatever the method.
    stream.grpc = GRPC_TYPE.test(stream.request?.headers.get('content-type') ?? '');
    return this;
  }

  onRequest(stream: Stream): Verdict {
    const request = stream.request as RequestHead;
    const { headers } = request;
    const { forwardedPort, replaceForwardedPort, answerContinue, operations } = this.spec;
    request.leavesAsHttp11 = true;
    if (forwardedPort && (replaceForwardedPort || !headers.has('x-forwarded-port')))
      headers.set('x-forwarded-port', String(stream.destination.port));
    if (this.via !== '') appendVia(headers, this.via);
    if (answerContinue && headers.get('expect')?.toLowerCase() === '100-continue') {
      headers.remove('expect');
      stream.sendInterim(ownHead(100));
    }
    if (operations && stream.settings.direction === 'inbound') this.takeOperation(stream, headers);
    return Verdict.Continue;
  }

  private takeOperation(stream: Stream, headers: Headers): void {
    const given = headers.get(OPERATION);
    if (given === undefined) return;
    headers.remove(OPERATION);
    if (given !== '') stream.state.set(GIVEN_OPERATION, given);
  }

  onAttempt(stream: Stream): void {
    const { route, deadlines, settings } = stream;
    const { headers, upgrade } = stream.request as RequestHead;
    if (this.spec.operations && route?.passesOperation && settings.direction === 'outbound')
      headers.set(OPERATION, route.operation);
    if (this.spec.quiet) return;
    // No time runs for an upgrade, and its server is told the route's all the same.
    const left =
      (upgrade === '' ? deadlines?.responseLeft : route?.timeouts?.limits.response) ?? Infinity;
    const expected = Math.min(left, retrySettingsOf(stream).perTryTimeout);
    if (expected !== Infinity)
      headers.set('x-envoy-expected-rq-timeout-ms', String(Math.max(1, Math.round(expected))));
  }

  onConnect({ request }: Stream, { multiplexed }: ServerAttempt): void {
    if (request?.bodyLength !== 0 || multiplexed || WITHOUT_BODY.has(request.method)) return;
    request.headers.set('content-length', '0');
  }

  onResponse({ response, attempt, clock, awaitsClient }: Stream): Verdict {
    if (response === null) return Verdict.Continue;
    joinLines(response.headers, ONE_LINE.response);
    const health = attempt?.server.health;
    if (health?.check && response.headers.has(FAILS_CHECK))
      health.force('check', 'down', 'at its own request');
    if (this.spec.quiet || attempt === null || response.tunnel) return Verdict.Continue;
    // Envoy counts from the end of the request, so an earlier response has no time.
    if (awaitsClient) return Verdict.Continue;
    const elapsed = Math.floor(clock.now - firstOf(attempt).startedAt);
    response.headers.set('x-envoy-upstream-service-time', String(elapsed));
    return Verdict.Continue;
  }

  onSend(stream: Stream): void {
    const { request, response } = stream;
    if (response === null) return;
    const { headers } = response;
    const { serverField, operations, echoRequestId, maxConnectionAge } = this.spec;
    if (maxConnectionAge && stream.clock.now - stream.session.acceptedAt >= maxConnectionAge)
      stream.downstream.drain?.();
    if (isEarly(stream, response)) stream.downstream.drain?.();
    if (stream.ownResponse && response.status === 304) headers.remove('content-length');
    if (!headers.has('date')) headers.add('date', this.dateOf(stream));
    if (serverField === undefined || (serverField === 'if_absent' && !headers.has('server')))
      headers.set('server', this.serverName);
    if (this.via !== '') appendVia(headers, this.via);
    if (operations) this.reportOperation(stream, headers);
    const echoes = echoRequestId === true || request?.headers.has('x-envoy-force-trace') === true;
    const id = echoes ? request?.headers.get('x-request-id') : undefined;
    if (id !== undefined) headers.set('x-request-id', id);
  }

  /** A caller that has not named the operation is told it. An application never is. */
  private reportOperation({ settings, route, ruleState }: Stream, headers: Headers): void {
    if (settings.direction === 'outbound') headers.remove(OPERATION);
    else if (route?.passesOperation && ruleState?.get(GIVEN_OPERATION) === undefined)
      headers.set(OPERATION, route.operation);
  }

  private dateOf({ clock }: Stream): string {
    const second = Math.floor((clock.epoch + clock.now) / 1000);
    if (second !== this.second) {
      this.second = second;
      this.date = new Date(second * 1000).toUTCString();
    }
    return this.date;
  }
}

export const create: FilterKind<EnvoyEmulation> = (spec, site) =>
  new EmulationFilter(site.name, spec);
