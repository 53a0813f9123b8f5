// Holds each request until a service has said whether it is within its limits.
import { Throttle } from '../../base/throttle.js';
import { Failure } from '../../http/failure.js';
import { ownHead } from '../../http/message.js';
import type { RateLimitService } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { Caller, type Call, type Reply } from '../call.js';
import { everyField, type HeadTest } from '../field-match.js';
import { duration } from '../fields.js';
import { UnaryCalls } from '../grpc-call.js';
import { compileEdits, type Edits } from '../header-edits.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { compileDescriptor, type Describe } from './descriptors.js';
import { NoRateVerdict, OverLimit } from './failures.js';
import {
  fieldsOf,
  OVER_LIMIT,
  quotaOf,
  SHOULD_RATE_LIMIT,
  type RateLimitResponse,
} from './protocol.js';

const MAX_REPLY_BYTES = 256 * 1024;

/** One stream's wait for its verdict. */
class Inquiry implements FilterHooks {
  private call: Call | null = null;
  /** For the response of a request that has passed. */
  private added: readonly string[] = [];

  constructor(private readonly filter: RateServiceFilter) {}

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    const { applies, describers, calls, caller, spec } = this.filter;
    if (request === null || stream.cluster === null || !applies(request)) return Verdict.Continue;
    const descriptors = describers.flatMap((describe) => describe(stream, request));
    if (descriptors.length === 0) return Verdict.Continue;
    const [head, payload] = calls.encode({ domain: spec.domain, descriptors, hitsAddend: 1 });
    this.call = caller.send(stream, head, payload, (result) =>
      stream.guard(() => this.conclude(stream, result)),
    );
    return Verdict.Pause;
  }

  onSend(stream: Stream): void {
    const { response, failure } = stream;
    if (response === null) return;
    response.headers.fields.push(...this.added);
    if (failure === this.filter.overLimit) this.filter.editRefusal?.(stream, response.headers);
  }

  onEnd(): void {
    this.call?.cancel();
  }

  private conclude(stream: Stream, result: Reply | Failure): void {
    const { filter } = this;
    const verdict = result instanceof Failure ? result : filter.calls.decode(result);
    if (verdict instanceof Failure) return filter.onNoVerdict(stream, verdict);
    const quota = filter.spec.quotaFields ? quotaOf(verdict.statuses) : [];
    const fields = fieldsOf([...verdict.responseHeadersToAdd, ...quota]);
    if (verdict.overallCode === OVER_LIMIT)
      return filter.refuse(stream, fields, Buffer.from(verdict.rawBody));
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
  readonly describers: readonly Describe[];
  readonly calls: UnaryCalls<RateLimitResponse>;
  readonly caller: Caller;
  readonly overLimit: Failure;
  readonly editRefusal: Edits | null;
  private warnings: Throttle | null = null;

  constructor(
    readonly spec: RateLimitService,
    site: FilterSite,
  ) {
    const { cluster, authority, descriptors = [], fields = [], status = 429 } = spec;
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
    this.describers = descriptors.map((one, index) =>
      compileDescriptor(['descriptors', index], one),
    );
    this.calls = new UnaryCalls(SHOULD_RATE_LIMIT, { cluster, authority, timeout });
    this.caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_REPLY_BYTES });
    this.overLimit = new OverLimit(site.name, status);
    this.editRefusal = compileEdits(['responseHeaders'], spec.responseHeaders, 'response', site);
  }

  attach(): FilterHooks {
    return new Inquiry(this);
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
    if (errorStatus !== undefined)
      return stream.fail(new NoRateVerdict(this.name, why, errorStatus));
    this.events.failed_open++;
    stream.resume();
  }
}

export const create: FilterKind<RateLimitService> = (spec, site) =>
  new RateServiceFilter(spec, site);
