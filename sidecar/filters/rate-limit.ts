// Limits a rate by key, in a stick table. Only what is admitted counts, so an overload does not lock a key out.
import { createHash } from 'node:crypto';
import { Failure } from '../http/failure.js';
import type { RateLimit, StickTable } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import type { Read } from '../rules/keyword.js';
import { toText } from '../rules/sample.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { Column } from '../tables/columns.js';
import { DATA } from '../tables/data-types.js';
import { NO_ROW, type Row } from '../tables/rows.js';
import type { Table } from '../tables/table.js';
import type { FilterKind } from './kind.js';
import { keyPrefix, noteHolder, type Holder } from './namesakes.js';

const KEY_LENGTH = 48;
const MAX_PERIOD = 7 * 86_400_000;

/** Long keys, such as tokens, often differ only at their ends. */
function shortened(key: string): string {
  return key.length <= KEY_LENGTH
    ? key
    : createHash('sha256').update(key, 'latin1').digest('base64url');
}

class RateLimiter implements Filter, FilterHooks {
  readonly explains = true;
  readonly events = { admitted: 0, refused: 0 };
  private readonly failure: Failure;
  /** For the refusal that is being sent. */
  private wait = 0;

  constructor(
    readonly name: string,
    private readonly table: string,
    private readonly limit: number,
    private readonly readKey: Read | null,
    private readonly holder: Holder,
  ) {
    this.failure = new Failure('rate_limited', `by filter ${name}`);
  }

  attach(): FilterHooks {
    return this;
  }

  onRequest(stream: Stream): Verdict {
    const table = stream.listener.shared.tables.get(this.table);
    const column = table?.byType[DATA.http_req_rate.id];
    if (table === undefined || column === undefined) return Verdict.Continue;
    const key = toText(this.readKey?.(stream) ?? '-');
    const row = table.obtain(shortened(keyPrefix(table, this.holder) + key));
    if (row === NO_ROW) return Verdict.Continue;
    const admits = table.read(row, column) < this.limit;
    if (!stream.dry) this.events[admits ? 'admitted' : 'refused']++;
    if (admits) {
      column.add(row, 0, 1, stream.clock.now);
      table.touch(row);
    } else {
      this.wait = this.secondsToWait(table, row, column);
      stream.fail(this.failure);
    }
    return Verdict.Continue;
  }

  onSend({ failure, response }: Stream): void {
    if (failure === this.failure) response?.headers.set('retry-after', String(this.wait));
  }

  private secondsToWait(table: Table, row: Row, column: Column): number {
    let [least, most] = [1, Math.ceil(column.period / 500)];
    while (least < most) {
      const middle = (least + most) >> 1;
      if (table.read(row, column, 0, table.clock.now + 1000 * middle) < this.limit) most = middle;
      else least = middle + 1;
    }
    return least;
  }
}

export const create: FilterKind<RateLimit> = (spec, site) => {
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
  site.need(['bucket'], {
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
  return new RateLimiter(
    site.name,
    name,
    requests,
    key === undefined ? null : site.expression(['key'], key),
    holder,
  );
};
