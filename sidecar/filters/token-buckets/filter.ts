// Limits a rate with token buckets: one for all requests, and others that their descriptors choose.
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { DescriptorPair, TokenBuckets } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { chanceOf } from '../fields.js';
import { compileEdits, type Edits } from '../header-edits.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { compileDescriptors, type Describe, type Descriptor } from '../rate-service/descriptors.js';
import { compileBuckets, digest, type Buckets } from './buckets.js';

const ONLY_KEY = '-';
const MAX_KEYS = 100_000_000;

interface Limit {
  readonly entries: readonly DescriptorPair[];
  readonly isOpen: boolean;
  readonly buckets: Buckets;
  readonly dryRun: boolean;
}

/** What a request asks of one bucket. */
interface Draw {
  readonly buckets: Buckets;
  readonly key: string;
  readonly count: number;
  readonly givesBack: boolean;
  readonly dryRun: boolean;
  readonly quotaFields: boolean;
}

function fits({ entries }: Limit, descriptor: Descriptor): boolean {
  if (entries.length !== descriptor.entries.length) return false;
  return descriptor.entries.every(({ key, value }, index) => {
    const wanted = entries[index];
    return wanted.key === key && (!wanted.value || wanted.value === value);
  });
}

/** Returns whether the bucket had enough. Like Envoy, it grants no draw of nothing. */
function draw(stream: Stream, { buckets, key, count, givesBack }: Draw): boolean {
  const isGranted = givesBack || (count > 0 && buckets.tokens(stream, key) >= count);
  if (stream.dry) return isGranted;
  // A refusal is a use too, or a key would be forgotten while it is being refused.
  if (isGranted) buckets.take(stream, key, givesBack ? -count : count);
  else if (key !== ONLY_KEY) buckets.take(stream, key, 0);
  return isGranted;
}

class Admission implements FilterHooks {
  /** The one that the response's fields tell of. */
  private shown: Draw | undefined;

  constructor(private readonly filter: BucketFilter) {}

  onRequest(stream: Stream): Verdict {
    const { filter } = this;
    const draws = filter.drawsOf(stream);
    const lacking = draws.find((one) => !draw(stream, one) && !one.dryRun);
    this.shown = lacking ?? draws.at(0);
    // Envoy has no bucket to tell of when the general one can hold nothing.
    if (lacking === filter.general && lacking?.buckets.size === 0) this.shown = undefined;
    if (lacking !== undefined) filter.onExcess(stream);
    else if (!stream.dry) filter.events.admitted++;
    return Verdict.Continue;
  }

  onSend(stream: Stream): void {
    const { filter, shown } = this;
    const headers = stream.response?.headers;
    if (headers === undefined) return;
    const isRefusal = stream.failure === filter.failure;
    if (isRefusal) filter.finishRefusal(stream, headers);
    const tellsWait = isRefusal && filter.tellsWait && !headers.has('retry-after');
    if (shown === undefined || !(tellsWait || shown.quotaFields)) return;
    const tokens = Math.max(0, shown.buckets.tokens(stream, shown.key));
    const wait = shown.buckets.secondsToWait(tokens);
    if (tellsWait) headers.add('retry-after', String(Math.max(1, wait)));
    if (!shown.quotaFields) return;
    headers.add('x-ratelimit-limit', String(shown.buckets.size));
    headers.add('x-ratelimit-remaining', String(Math.floor(tokens)));
    headers.add('x-ratelimit-reset', String(wait));
  }
}

class BucketFilter implements Filter {
  readonly name: string;
  readonly explains = true;
  readonly events = { admitted: 0, refused: 0 };
  readonly failure: Failure;
  readonly general: Draw | undefined;
  readonly tellsWait: boolean;
  private readonly editRefusal: Edits | null;
  private readonly describe: Describe;
  private readonly limits: readonly Limit[];
  private readonly isCounted: () => boolean;
  private readonly isEnforced: () => boolean;
  private readonly editUnenforced: Edits | null;

  constructor(
    readonly spec: TokenBuckets,
    site: FilterSite,
  ) {
    const { status = 429, sharedAs = site.id, maxKeys = 20, perConnection = false } = spec;
    const { general, formerBucket, quotaFields = false, unenforcedHeaders } = spec;
    if (status < 400 || status > 599) throw new FieldError(['status'], 'must be from 400 to 599');
    if (/\s/.test(sharedAs)) throw new FieldError(['sharedAs'], 'can have no white space');
    if (maxKeys > MAX_KEYS) throw new FieldError(['maxKeys'], `can be at most ${MAX_KEYS}`);
    this.name = site.name;
    this.failure = new Failure('rate_limited', `by filter ${site.name}`, 'answered', status);
    this.tellsWait = spec.retryAfter === true && status === 429;
    const ofAll = { name: sharedAs, maxKeys: 1, perConnection, formerBucket };
    this.general = general && {
      buckets: compileBuckets(['general'], general, ofAll, site),
      key: ONLY_KEY,
      count: 1,
      givesBack: false,
      dryRun: false,
      quotaFields,
    };
    const limits = (spec.buckets ?? []).map(({ entries = [], tokens = {}, dryRun }, index) => {
      const isOpen = entries.some(({ value }) => !value);
      const identity = digest(JSON.stringify(entries.map(({ key, value }) => [key, value || ''])));
      const name = `${sharedAs}.${identity.slice(0, 16)}`;
      const placement = { name, maxKeys: isOpen ? maxKeys : 1, perConnection };
      const buckets = compileBuckets(['buckets', index, 'tokens'], tokens, placement, site);
      return { entries, isOpen, buckets, dryRun: dryRun === true };
    });
    this.limits = limits.sort((a, b) => Number(a.isOpen) - Number(b.isOpen));
    this.describe = compileDescriptors(spec.descriptors, 'start');
    this.isCounted = chanceOf(['percent'], spec.percent);
    this.isEnforced = chanceOf(['enforcedPercent'], spec.enforcedPercent);
    this.editUnenforced = compileEdits(['unenforcedHeaders'], unenforcedHeaders, 'request', site);
    this.editRefusal = compileEdits(['responseHeaders'], spec.responseHeaders, 'response', site);
  }

  attach(): FilterHooks | null {
    return this.isCounted() ? new Admission(this) : null;
  }

  /** In the order that they are made. */
  drawsOf(stream: Stream): Draw[] {
    const { request } = stream;
    const draws = request === null ? [] : this.describedDraws(stream, request);
    if (this.general !== undefined && !(this.spec.spareGeneral && draws.length > 0))
      draws.push(this.general);
    return draws;
  }

  private describedDraws(stream: Stream, request: RequestHead): Draw[] {
    const draws: Draw[] = [];
    for (const descriptor of this.describe(stream, request)) {
      const limit = this.limits.find((one) => fits(one, descriptor));
      if (limit === undefined) continue;
      draws.push({
        buckets: limit.buckets,
        key: limit.isOpen ? digest(JSON.stringify(descriptor.entries)) : ONLY_KEY,
        count: descriptor.hits ?? 1,
        givesBack: descriptor.givesBack,
        dryRun: limit.dryRun,
        quotaFields: descriptor.quotaFields ?? this.spec.quotaFields === true,
      });
    }
    return draws.sort((a, b) => a.buckets.rate - b.buckets.rate);
  }

  /** The usual content type holds only if the changes give none, or gRPC needs it. */
  finishRefusal(stream: Stream, headers: Headers): void {
    if (this.editRefusal === null) return;
    const usual = headers.get('content-type');
    headers.remove('content-type');
    this.editRefusal(stream, headers);
    if (usual !== undefined && (stream.grpc || !headers.has('content-type')))
      headers.set('content-type', usual);
  }

  onExcess(stream: Stream): void {
    if (!this.isEnforced()) {
      if (stream.request !== null) this.editUnenforced?.(stream, stream.request.headers);
      return;
    }
    if (!stream.dry) this.events.refused++;
    stream.fail(this.failure);
  }
}

export const create: FilterKind<TokenBuckets> = (spec, site) => new BucketFilter(spec, site);
