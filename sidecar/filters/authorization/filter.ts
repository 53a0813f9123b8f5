// Holds each request until a service has said whether it may pass.
import { isDeepStrictEqual } from 'node:util';
import { loadPart } from '../../base/load.js';
import { Throttle } from '../../base/throttle.js';
import { Failure } from '../../http/failure.js';
import { toFieldValue, trimBlanks, Headers } from '../../http/headers.js';
import { isBodiless, ownHead, type RequestHead } from '../../http/message.js';
import { inAnySpelling, removeLookalikes } from '../../http/spellings.js';
import type { ExternalAuthorization } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import { NO_PAYLOAD } from '../../stream/flow.js';
import type { Stream } from '../../stream/stream.js';
import type { Condition } from '../access/conditions.js';
import { decisionsOf } from '../access/decisions.js';
import { Caller, type Call, type Reply } from '../call.js';
import {
  anyHeader,
  anyMatch,
  chanceOf,
  duration,
  ordinaryHeader,
  type TextTest,
} from '../fields.js';
import { compileDialectFormat } from '../formats.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { mergeMetadata } from '../metadata.js';
import { refuseWithText } from '../refusal.js';
import { overHttp } from './http.js';
import type { Answer, CheckProtocol } from './protocol.js';

const MAX_REPLY_BYTES = 256 * 1024;
const MAX_BODY_BYTES = 16 * 1024 * 1024;
const BODY_TIMEOUT = 30_000;
/** As Envoy names it, since services look for it. */
const PARTIAL_BODY = 'x-envoy-auth-partial-body';
const isPartialBody = inAnySpelling(PARTIAL_BODY);
const METADATA_NAMESPACE = 'envoy.filters.http.ext_authz';
const UNDECIDED = new Failure('bad_response', 'it reports an error');
const SERVICE_TIME = 'x-envoy-upstream-service-time';
const TRACE_HEADERS = ['traceparent', 'tracestate'];

function labelAsEnvoy(headers: Headers, body: Buffer): void {
  const types = headers.getAll('content-type');
  headers.remove('content-type');
  if (body.length === 0) return;
  headers.add('content-type', types.length === 0 ? 'text/plain' : types.filter(Boolean).join(','));
}

/** One stream's wait for its verdict. */
class Check implements FilterHooks {
  private call: Call | null = null;
  private editResponse: ((headers: Headers) => void) | undefined;

  constructor(private readonly filter: AuthorizationFilter) {}

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    if (!this.filter.isAsked() || this.filter.when?.holds(stream) === false)
      return this.filter.onUnasked(stream);
    if (this.filter.spec.connections) this.askOfConnection(stream);
    else if (request === null) stream.fail(this.filter.refusal(stream, 'not HTTP', 403));
    else if (this.filter.maxBody === 0 || request.bodyLength === 0) this.ask(stream, null, false);
    else this.gather(stream, request, stream.clock.now + BODY_TIMEOUT);
    return Verdict.Pause;
  }

  onSend({ response }: Stream): void {
    if (response !== null) this.editResponse?.(response.headers);
  }

  onEnd(): void {
    this.call?.cancel();
  }

  private gather(stream: Stream, request: RequestHead, deadline: number): void {
    const { maxBody, spec } = this.filter;
    // One byte more tells a body that fits from one that does not.
    stream.keepRequestPayload(maxBody + 1);
    const { bytes, complete } = stream.payload('request');
    if (stream.failure !== null) return;
    if (Math.max(request.bodyLength, bytes.length) > maxBody && !spec.body?.allowPartial)
      return this.filter.refuseAsTooLarge(stream);
    if (complete || bytes.length > maxBody)
      return this.ask(stream, bytes.subarray(0, maxBody), bytes.length > maxBody);
    if (stream.clock.now >= deadline)
      return stream.fail(new Failure('client_timeout', 'the body did not arrive in time'));
    if (request.headers.get('expect')?.toLowerCase() === '100-continue') {
      request.headers.remove('expect');
      stream.sendInterim(ownHead(100));
    }
    stream.awaitPayload(deadline, () => this.gather(stream, request, deadline));
  }

  private askOfConnection(stream: Stream): void {
    const { filter } = this;
    const [head, payload] = filter.protocol.ask(stream, new Headers([]), NO_PAYLOAD.bytes);
    this.send(stream, head, payload, (result) => {
      const decision = result instanceof Failure ? result : filter.protocol.read(result, stream);
      if (decision instanceof Failure) return filter.onNoVerdict(stream, decision);
      if (decision.kind === 'error') return filter.onNoVerdict(stream, UNDECIDED);
      const isAllowed = decision.kind === 'allowed';
      filter.events[isAllowed ? 'allowed' : 'denied']++;
      if (isAllowed || filter.spec.dryRun) stream.resume();
      else stream.fail(filter.refusal(stream, 'the service denied it', 0));
    });
  }

  private ask(stream: Stream, body: Buffer | null, partial: boolean): void {
    const { protocol, shows, failOpenHeader } = this.filter;
    const { headers } = stream.request as RequestHead;
    if (failOpenHeader !== null) {
      headers.remove(failOpenHeader);
      stream.vouchFor(failOpenHeader);
    }
    const shown = headers.clone();
    shown.removeIf((name) => isPartialBody(name) || name === 'host' || !shows(name));
    if (body !== null) shown.add(PARTIAL_BODY, String(partial));
    const [head, payload] = protocol.ask(stream, shown, body ?? NO_PAYLOAD.bytes);
    for (const name of stream.trace === null ? [] : TRACE_HEADERS) {
      const value = headers.get(name);
      if (value !== undefined) head.headers.set(name, value);
    }
    const askedAt = stream.clock.now;
    this.send(stream, head, payload, (result) => {
      if (this.filter.spec.asEnvoy && !(result instanceof Failure))
        result.head.headers.set(SERVICE_TIME, String(Math.floor(stream.clock.now - askedAt)));
      this.conclude(stream, result);
    });
  }

  private send(
    stream: Stream,
    head: RequestHead,
    payload: Buffer,
    done: (result: Reply | Failure) => void,
  ): void {
    const { caller, setHeaders } = this.filter;
    for (const { name } of setHeaders) removeLookalikes(head.headers, name);
    for (const { name, format } of setHeaders)
      head.headers.set(name, trimBlanks(toFieldValue(format(stream))));
    this.call = caller.send(stream, head, payload, (result) => stream.guard(() => done(result)));
  }

  private conclude(stream: Stream, result: Reply | Failure): void {
    const { filter } = this;
    filter.protocol.dropForged?.(stream);
    const request = stream.request as RequestHead;
    const before = [request.method, request.target, ...request.headers.fields];
    const decision = result instanceof Failure ? result : filter.protocol.read(result, stream);
    if (decision instanceof Failure) return filter.onNoVerdict(stream, decision);
    if (decision.metadata !== undefined && !filter.spec.ignoreMetadata)
      mergeMetadata(stream, METADATA_NAMESPACE, decision.metadata);
    if (decision.kind === 'invalid') return filter.onInvalid(stream, decision.why);
    if (decision.kind === 'error') return filter.onNoVerdict(stream, UNDECIDED, decision);
    filter.events[decision.kind]++;
    if (decision.kind === 'denied') {
      if (filter.spec.dryRun) return stream.resume();
      return filter.relay(stream, decision, 'the service denied it');
    }
    if (!isDeepStrictEqual(before, [request.method, request.target, ...request.headers.fields])) {
      // What the service has added or removed may well say who the client is.
      request.authenticated = true;
      if (filter.spec.reroute && !decision.keepsRoute) stream.reviewRoute();
    }
    this.editResponse = decision.editResponse;
    stream.resume();
  }
}

class AuthorizationFilter implements Filter {
  readonly name: string;
  readonly events = { allowed: 0, denied: 0, error: 0, timeout: 0, failed_open: 0 };
  readonly protocol: CheckProtocol;
  readonly caller: Caller;
  readonly when: Condition | undefined;
  readonly isAsked: () => boolean;
  readonly shows: TextTest;
  readonly setHeaders: readonly { name: string; format(stream: Stream): string }[];
  readonly maxBody: number;
  readonly failOpenHeader: string | null;
  private readonly errorStatus: number;
  private warnings: Throttle | null = null;

  constructor(
    readonly spec: ExternalAuthorization,
    site: FilterSite,
  ) {
    const { cluster, grpc, body, sendHeaders = [], errorStatus = 403 } = spec;
    if (cluster === undefined) throw new FieldError(['cluster'], 'is required');
    if (errorStatus < 200 || errorStatus > 599)
      throw new FieldError(['errorStatus'], 'must be from 200 to 599');
    const { when, connections = false } = spec;
    if (connections && grpc === undefined) throw new FieldError(['connections'], 'needs grpc');
    if (connections && body !== undefined)
      throw new FieldError(['body'], 'cannot be sent in a check of the connection');
    if (when !== undefined) {
      const { compileRules } = loadPart(() => import('../access/conditions.js'));
      this.when = within(['when'], () => compileRules(when, { connections, inDoubt: true }));
    }
    this.maxBody = body === undefined ? 0 : (body.maxBytes ?? 8192);
    if (this.maxBody > MAX_BODY_BYTES)
      throw new FieldError(['body', 'maxBytes'], `can be at most ${MAX_BODY_BYTES}`);
    site.need(['cluster'], { kind: 'cluster', name: cluster });
    const timeout = duration(['timeout'], spec.timeout ?? 1000);
    this.name = site.name;
    this.errorStatus = connections ? 0 : errorStatus;
    this.caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_REPLY_BYTES });
    this.isAsked = chanceOf(['percent'], spec.percent);
    const anyName = spec.asEnvoy ? anyMatch : anyHeader;
    const sends = anyName(['sendHeaders'], sendHeaders);
    const withholds = anyName(['withholdHeaders'], spec.withholdHeaders);
    const isUsual: TextTest = (name) =>
      grpc === undefined ? name === 'authorization' : sendHeaders.length === 0;
    const shows: TextTest = (name) => (isUsual(name) || sends(name)) && !withholds(name);
    this.shows = shows;
    if (grpc === undefined) {
      this.protocol = within(['http'], () => overHttp(spec, shows));
    } else {
      const { overGrpc } = loadPart(() => import('./grpc.js'));
      this.protocol = within(['grpc'], () => overGrpc(spec, { cluster, timeout, shows }, site));
    }
    this.setHeaders = (spec.setHeaders ?? []).map(({ name, value = '', envoyFormat }, index) => ({
      name: /^host$/i.test(name ?? '')
        ? 'host'
        : ordinaryHeader(['setHeaders', index, 'name'], name),
      format:
        envoyFormat === undefined
          ? site.format(['setHeaders', index, 'value'], value)
          : within(['setHeaders', index, 'envoyFormat'], () =>
              compileDialectFormat('envoy', envoyFormat),
            ),
    }));
    const mark = spec.failOpenHeader;
    this.failOpenHeader = mark === undefined ? null : ordinaryHeader(['failOpenHeader'], mark);
  }

  attach(): FilterHooks {
    return new Check(this);
  }

  refusal(stream: Stream, why: string, status: number): Failure {
    const selection = decisionsOf(stream).findLast(
      ({ action, rule }) => action === 'select' && rule,
    );
    const sender = this.when && selection?.rule ? ` (${selection.rule.origin})` : '';
    return new Failure('denied', `by filter ${this.name}: ${why}${sender}`, 'answered', status);
  }

  onUnasked(stream: Stream): Verdict {
    if (this.spec.refuseUnasked && !this.spec.dryRun)
      stream.fail(this.refusal(stream, 'no verdict was asked for', this.errorStatus));
    return Verdict.Continue;
  }

  refuseAsTooLarge(stream: Stream): void {
    const failure = this.refusal(stream, 'the body is too large to check', 413);
    if (this.spec.asEnvoy) refuseWithText(stream, failure, 'Payload Too Large');
    else stream.fail(failure);
  }

  /** Refuses in the service's words. */
  relay(stream: Stream, { head, body }: Answer, why: string): void {
    // To a gRPC client a 200 would look like the start of a reply.
    if (stream.grpc && head.status === 200) head.status = 403;
    const size = isBodiless('GET', head.status) ? 0 : this.spec.maxDenialBytes;
    const sent = body.subarray(0, size);
    if (this.spec.asEnvoy) labelAsEnvoy(head.headers, sent);
    stream.respond(head, sent, this.refusal(stream, why, head.status));
  }

  onInvalid(stream: Stream, why: string): void {
    if (!this.spec.refuseInvalid) return this.onNoVerdict(stream, new Failure('bad_response', why));
    this.events.error++;
    stream.fail(this.refusal(stream, `no verdict but one with ${why}`, 500));
  }

  onNoVerdict(stream: Stream, { kind, detail }: Failure, answer?: Answer): void {
    const why = `no verdict from ${this.spec.cluster} (${kind}: ${detail})`;
    this.events[kind === 'deadline_exceeded' ? 'timeout' : 'error']++;
    this.warnings ??= new Throttle(stream.clock, stream.listener.diagnostics);
    this.warnings.warn('filter', `${this.name}: ${why}`);
    if (this.spec.dryRun) return stream.resume();
    if (!this.spec.failOpen && answer !== undefined) return this.relay(stream, answer, why);
    if (!this.spec.failOpen) return stream.fail(this.refusal(stream, why, this.errorStatus));
    this.events.failed_open++;
    if (this.failOpenHeader !== null) stream.request?.headers.set(this.failOpenHeader, 'true');
    stream.resume();
  }
}

export const create: FilterKind<ExternalAuthorization> = (spec, site) =>
  new AuthorizationFilter(spec, site);
