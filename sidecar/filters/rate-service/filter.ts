// Holds each request until a service has said whether it is within its limits.
import { Throttle } from '../../base/throttle.js';
import { Failure } from '../../http/failure.js';
import { ownHead, type RequestHead } from '../../http/message.js';
import type { RateLimitService } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { Caller, type Call, type Reply } from '../call.js';
import { everyField, type HeadTest } from '../field-match.js';
import { chanceOf, duration } from '../fields.js';
import { UnaryCalls } from '../grpc-call.js';
import { compileEdits, type Edits } from '../header-edits.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { mergeMetadata } from '../metadata.js';
import { fromStruct } from '../struct.js';
import { compileDescriptors, type Describe, type Descriptor } from './descriptors.js';
import { NoRateVerdict, OverLimit } from './failures.js';
import {
  fieldsOf,
  OVER_LIMIT,
  quotaOf,
  requestOf,
  SHOULD_RATE_LIMIT,
  waitOf,
  type RateLimitResponse,
} from './protocol.js';

const MAX_REPLY_BYTES = 256 * 1024;
const METADATA_NAMESPACE = 'envoy.filters.http.ratelimit';

/** One stream's wait for its verdict. */
class Inquiry implements FilterHooks {
  private call: Call | null = null;
  /** For the response of a request that has passed. */
  private added: readonly string[] = [];
  /** Null unless the filter acts on it. */
  private request: RequestHead | null = null;
  /** For a refusal's Retry-After. */
  private wait: number | undefined;

  constructor(private readonly filter: RateServiceFilter) {}

  onRequest(stream: Stream): Verdict {
    const { filter } = this;
    const { request } = stream;
    if (request === null || stream.cluster === null) return Verdict.Continue;
    if (!filter.applies(request) || !filter.isAsked()) return Verdict.Continue;
    this.request = request;
    const descriptors = filter.describe(stream, request);
    if (descriptors.length === 0) return Verdict.Continue;
    this.call = filter.ask(stream, descriptors, (result) =>
      stream.guard(() => this.conclude(stream, descriptors, result)),
    );
    return Verdict.Pause;
  }

  onSend(stream: Stream): void {
    const { response, failure } = stream;
    if (response === null) return;
    response.headers.fields.push(...this.added);
    if (failure !== this.filter.overLimit) return;
    if (this.wait !== undefined && !response.headers.has('retry-after'))
      response.headers.add('retry-after', String(this.wait));
    this.filter.editRefusal?.(stream, response.headers);
  }

  onEnd(stream: Stream): void {
    this.call?.cancel();
    if (this.request === null) return;
    const descriptors = this.filter.describeEnd(stream, this.request);
    if (descriptors.length > 0) this.filter.ask(stream, descriptors, () => {});
  }

  private conclude(stream: Stream, asked: readonly Descriptor[], result: Reply | Failure): void {
    const { filter } = this;
    const { quotaFields = false, metadataNamespace = METADATA_NAMESPACE } = filter.spec;
    const verdict = result instanceof Failure ? result : filter.calls.decode(result);
    if (verdict instanceof Failure) return filter.onNoVerdict(stream, verdict);
    const { statuses, dynamicMetadata } = verdict;
    if (dynamicMetadata) mergeMetadata(stream, metadataNamespace, fromStruct(dynamicMetadata));
    const quota = quotaOf(statuses, (index) => asked.at(index)?.quotaFields ?? quotaFields);
    const fields = fieldsOf([...verdict.responseHeadersToAdd, ...quota]);
    const isOver = verdict.overallCode === OVER_LIMIT;
    if (isOver && filter.spec.markExcess) fields.push('x-envoy-ratelimited', 'true');
    if (isOver && filter.isEnforced()) {
      this.wait =
        filter.spec.retryAfter && filter.overLimit.status === 429 ? waitOf(statuses) : undefined;
      return filter.refuse(stream, fields, Buffer.from(verdict.rawBody));
    }
    filter.events.admitted++;
    this.added = fields;
    stream.request?.headers.fields.push(...fieldsOf(verdict.requestHeadersToAdd));
    stream.resume();
  }
}

class RateServiceFilter implements Filter {
  readonly name: string;
  readonly events = { admitted: 0, refused: 0, error: 0, timeout: 0, failed_open: 0 };
  readonly applies: HeadTest;
  readonly describe: Describe;
  readonly describeEnd: Describe;
  readonly isAsked: () => boolean;
  readonly isEnforced: () => boolean;
  private readonly failsClosed: () => boolean;
  readonly calls: UnaryCalls<RateLimitResponse>;
  readonly caller: Caller;
  readonly overLimit: Failure;
  readonly editRefusal: Edits | null;
  private warnings: Throttle | null = null;

  constructor(
    readonly spec: RateLimitService,
    site: FilterSite,
  ) {
    const { cluster, authority, headers, descriptors, fields = [], status = 429 } = spec;
    if (cluster === undefined) throw new FieldError(['cluster'], 'is required');
    if (spec.domain === undefined) throw new FieldError(['domain'], 'is required');
    for (const key of ['status', 'errorStatus'] as const) {
      const given = spec[key];
      if (given !== undefined && (given < 400 || given > 599))
        throw new FieldError([key], 'must be from 400 to 599');
    }
    if (!spec.optionalCluster) site.need(['cluster'], { kind: 'cluster', name: cluster });
    const timeout = duration(['timeout'], spec.timeout ?? 20);
    this.name = site.name;
    this.applies = everyField(['fields'], fields);
    this.describe = compileDescriptors(descriptors, 'start');
    this.describeEnd = compileDescriptors(descriptors, 'end');
    this.isAsked = chanceOf(['percent'], spec.percent);
    this.isEnforced = chanceOf(['enforcedPercent'], spec.enforcedPercent);
    this.failsClosed = chanceOf(['errorPercent'], spec.errorPercent);
    this.calls = new UnaryCalls(SHOULD_RATE_LIMIT, { cluster, authority, timeout, headers });
    this.caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_REPLY_BYTES });
    this.overLimit = new OverLimit(site.name, status);
    this.editRefusal = compileEdits(['responseHeaders'], spec.responseHeaders, 'response', site);
  }

  attach(): FilterHooks {
    return new Inquiry(this);
  }

  ask(
    stream: Stream,
    descriptors: readonly Descriptor[],
    done: (result: Reply | Failure) => void,
  ): Call | null {
    const [head, payload] = this.calls.encode(requestOf(this.spec.domain, descriptors));
    return this.caller.send(stream, head, payload, done);
  }

  refuse(stream: Stream, fields: string[], body: Buffer): void {
    this.events.refused++;
    const head = ownHead(this.overLimit.status, fields);
    if (body.length > 0 && !head.headers.has('content-type'))
      head.headers.add('content-type', 'text/plain');
    stream.respond(head, body, this.overLimit);
  }

  onNoVerdict(stream: Stream, { kind, detail }: Failure): void {
    const { cluster, errorStatus } = this.spec;
    const why = `no verdict from ${cluster} (${kind}: ${detail})`;
    this.events[kind === 'deadline_exceeded' ? 'timeout' : 'error']++;
    this.warnings ??= new Throttle(stream.clock, stream.listener.diagnostics);
    this.warnings.warn('filter', `${this.name}: ${why}`);
    if (errorStatus !== undefined && this.failsClosed())
      return stream.fail(new NoRateVerdict(this.name, why, errorStatus));
    this.events.failed_open++;
    stream.resume();
  }
}

export const create: FilterKind<RateLimitService> = (spec, site) =>
  new RateServiceFilter(spec, site);
