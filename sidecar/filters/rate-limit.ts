// Limits a rate by key, in a stick table. Only what is admitted counts, so an overload does not lock a key out.
import { createHash } from 'node:crypto';
import { Failure } from '../http/failure.js';
import type { RateLimit, StickTable } from '../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../model/resource.js';
import type { Read } from '../rules/keyword.js';
import { toText } from '../rules/sample.js';
import { Slot } from '../rules/slot.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { Column } from '../tables/columns.js';
import { DATA } from '../tables/data-types.js';
import { NO_ROW, type Row } from '../tables/rows.js';
import type { Table } from '../tables/table.js';
import { everyField, type HeadTest } from './field-match.js';
import { compileEdits, type Edits } from './header-edits.js';
import type { FilterKind, FilterSite } from './kind.js';
import { keyPrefix, noteHolder, type Holder } from './namesakes.js';

const KEY_LENGTH = 48;
const MAX_PERIOD = 7 * 86_400_000;

/** Long keys, such as tokens, often differ only at their ends. */
function shortened(key: string): string {
  return key.length <= KEY_LENGTH
    ? key
    : createHash('sha256').update(key, 'latin1').digest('base64url');
}

/** One limit, and the table that counts for it. */
interface Window {
  readonly table: string;
  readonly limit: number;
  readonly readKey: Read | null;
  readonly holder: Holder;
  readonly applies: HeadTest | undefined;
}

/** Where a request stands in a window. */
interface Count {
  readonly limit: number;
  readonly table: Table;
  readonly row: Row;
  readonly column: Column;
}

/** The x-ratelimit-* fields that a stream's response is to get. */
const QUOTA = new Slot<string[]>();

function countOf(stream: Stream, window: Window): Count | null {
  if (stream.request !== null && window.applies?.(stream.request) === false) return null;
  const table = stream.listener.shared.tables.get(window.table);
  const column = table?.byType[DATA.http_req_rate.id];
  if (table === undefined || column === undefined) return null;
  const key = toText(window.readKey?.(stream) ?? '-');
  const row = table.obtain(shortened(keyPrefix(table, window.holder) + key));
  return row === NO_ROW ? null : { limit: window.limit, table, row, column };
}

function roomIn({ limit, table, row, column }: Count): number {
  return Math.max(0, limit - table.read(row, column));
}

function secondsToWait({ limit, table, row, column }: Count): number {
  let [least, most] = [1, Math.ceil(column.period / 500)];
  while (least < most) {
    const middle = (least + most) >> 1;
    if (table.read(row, column, 0, table.clock.now + 1000 * middle) < limit) most = middle;
    else least = middle + 1;
  }
  return least;
}

function quotaFields(count: Count): string[] {
  const room = roomIn(count);
  const values = {
    limit: count.limit,
    remaining: room,
    reset: room > 0 ? 0 : secondsToWait(count),
  };
  return Object.entries(values).flatMap(([name, value]) => [`x-ratelimit-${name}`, `${value}`]);
}

function chanceOf(field: string, percent = 100): number {
  if (percent >= 0 && percent <= 100) return percent / 100;
  throw new FieldError([field], 'must be from 0 to 100');
}

class RateLimiter implements Filter, FilterHooks {
  readonly name: string;
  readonly explains = true;
  readonly events = { admitted: 0, refused: 0 };
  private readonly failure: Failure;
  private readonly window: Window;
  private readonly narrower: readonly Window[];
  private readonly counted: number;
  private readonly enforced: number;
  private readonly editUnenforced: Edits | null;
  private readonly editRefusal: Edits | null;
  /** For the refusal that is being sent. */
  private wait = 0;

  constructor(
    private readonly spec: RateLimit,
    site: FilterSite,
  ) {
    const { status = 429, narrower = [], unenforcedHeaders, responseHeaders } = spec;
    if (status < 400 || status > 599) throw new FieldError(['status'], 'must be from 400 to 599');
    this.name = site.name;
    this.failure = new Failure('rate_limited', `by filter ${site.name}`, 'answered', status);
    this.window = compileWindow(spec, site, []);
    this.narrower = narrower.map((one, index) => {
      const field = ['narrower', index];
      if (!one.bucket) throw new FieldError([...field, 'bucket'], 'is required');
      return within(field, () => compileWindow(one, site, field));
    });
    this.counted = chanceOf('percent', spec.percent);
    this.enforced = chanceOf('enforcedPercent', spec.enforcedPercent);
    this.editUnenforced = compileEdits(['unenforcedHeaders'], unenforcedHeaders, 'request', site);
    this.editRefusal = compileEdits(['responseHeaders'], responseHeaders, 'response', site);
  }

  attach(): FilterHooks | null {
    return this.counted === 1 || Math.random() < this.counted ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    let isCounted = false;
    for (const window of this.narrower) {
      const count = countOf(stream, window);
      if (count === null) continue;
      if (!this.admit(stream, count)) return Verdict.Continue;
      isCounted = true;
    }
    const count = isCounted && this.spec.narrowerAlone ? null : countOf(stream, this.window);
    const isAdmitted = count === null ? isCounted : this.admit(stream, count);
    if (isAdmitted && !stream.dry) this.events.admitted++;
    return Verdict.Continue;
  }

  /** Counts the request, or deals with it as excess. */
  private admit(stream: Stream, count: Count): boolean {
    const admits = roomIn(count) > 0;
    if (admits) {
      count.column.add(count.row, 0, 1, stream.clock.now);
      count.table.touch(count.row);
    }
    if (this.spec.quotaFields && !(admits && stream.state.get(QUOTA)))
      stream.state.set(QUOTA, quotaFields(count));
    if (!admits) this.onExcess(stream, count);
    return admits;
  }

  private onExcess(stream: Stream, count: Count): void {
    if (Math.random() >= this.enforced) {
      if (stream.request !== null) this.editUnenforced?.(stream, stream.request.headers);
      return;
    }
    if (!stream.dry) this.events.refused++;
    this.wait = secondsToWait(count);
    stream.fail(this.failure);
  }

  onSend(stream: Stream): void {
    if (stream.response === null) return;
    const { headers } = stream.response;
    const quota = this.spec.quotaFields ? stream.ruleState?.get(QUOTA) : undefined;
    for (let i = 0; quota !== undefined && i < quota.length; i += 2)
      headers.set(quota[i], quota[i + 1]);
    if (stream.failure !== this.failure) return;
    headers.set('retry-after', String(this.wait));
    this.editRefusal?.(stream, headers);
  }
}

/** `field` is where its message stands in the filter's. */
function compileWindow(spec: RateLimit, site: FilterSite, field: FieldPath): Window {
  const { requests, per = 1000, key, peerGroup, bucket = site.id, maxKeys = 100_000 } = spec;
  if (requests === undefined) throw new FieldError(['requests'], 'is required');
  if (!(Number.isInteger(per) && per >= 1 && per <= MAX_PERIOD))
    throw new FieldError(['per'], 'must be whole milliseconds, from 1 ms to 7 days');
  if (maxKeys > 100_000_000) throw new FieldError(['maxKeys'], 'can be at most 100000000');
  if (/\s/.test(bucket)) throw new FieldError(['bucket'], 'can have no white space');
  const name = `${bucket}.${per}ms`;
  const byDefault = spec.bucket === undefined;
  const { formerBucket = byDefault ? site.formerId : undefined } = spec;
  const holder = byDefault ? site.holder : null;
  const implied: StickTable = {
    name,
    keyLength: KEY_LENGTH,
    size: maxKeys,
    expire: 2 * per,
    store: [`http_req_rate(${per}ms)`],
    peerGroup,
    merge: peerGroup === undefined ? undefined : 'sum',
  };
  site.need([...field, 'bucket'], {
    kind: 'stickTable',
    name,
    implied,
    formerName: formerBucket && `${formerBucket}.${per}ms`,
    prepare(item) {
      noteHolder(item as Table['settings'], holder);
      const { keyType, keyLength, stored } = item as Table['settings'];
      if (
        keyType !== 'string' ||
        keyLength < KEY_LENGTH ||
        !stored.some(({ type, period }) => type === DATA.http_req_rate && period === per)
      )
        throw new Error(
          `it must have string keys of ${KEY_LENGTH} bytes, and store ${implied.store}`,
        );
    },
  });
  return {
    table: name,
    limit: requests,
    readKey: key === undefined ? null : site.expression([...field, 'key'], key),
    holder,
    applies: spec.fields && everyField(['fields'], spec.fields),
  };
}

export const create: FilterKind<RateLimit> = (spec, site) => new RateLimiter(spec, site);
