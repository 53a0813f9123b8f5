// Token buckets of one size and rate, by key. They live in a stick table, which workers share and updates keep.
import { createHash } from 'node:crypto';
import type { Session } from '../../http/session.js';
import type { StickTable, TokenBucket } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import type { Column } from '../../tables/columns.js';
import { DATA } from '../../tables/data-types.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import type { FilterSite } from '../kind.js';

const KEY_LENGTH = 48;
/** The longest period of a table's rate. */
const MAX_PERIOD = 7 * 86_400_000;
/** The elements of a row's tags: when its bucket was last seen full, and the count of taken tokens then. */
const FULL_AT = 0;
const TAKEN_THEN = 1;

export interface Placement {
  readonly name: string;
  readonly maxKeys: number;
  readonly perConnection: boolean;
  readonly formerBucket?: string;
}

interface Level {
  tokens: number;
  at: number;
}

export function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64url');
}

export abstract class Buckets {
  readonly size: number;
  /** Tokens in a millisecond. */
  readonly rate: number;

  constructor({ size = 0, refill = 1, per = 1000 }: TokenBucket) {
    this.size = size;
    this.rate = refill / per;
  }

  /** It has a fraction. */
  abstract tokens(stream: Stream, key: string): number;

  /** A negative count gives tokens back. */
  abstract take(stream: Stream, key: string, count: number): void;

  /** Until there is a whole token. */
  secondsToWait(tokens: number): number {
    return tokens >= 1 ? 0 : Math.ceil((1 - tokens) / this.rate / 1000);
  }
}

/** A row only adds to its count of taken tokens, so that what several workers take at once is all counted. */
class SharedBuckets extends Buckets {
  private readonly table: string;

  constructor(spec: TokenBucket, placement: Placement, site: FilterSite, field: FieldPath) {
    super(spec);
    const { size = 0, refill = 1, per = 1000 } = spec;
    const filling = Math.ceil(per * Math.max(1, size / refill));
    const isShort = filling <= MAX_PERIOD;
    const formerBucket = isShort ? placement.formerBucket : undefined;
    this.table = `${placement.name}.${size}.${refill}.${per}ms`;
    const implied: StickTable = {
      name: this.table,
      keyLength: KEY_LENGTH,
      size: placement.maxKeys,
      expire: isShort ? 2 * filling : undefined,
      store: ['gpc0', 'gpt(2)', ...(formerBucket ? [`http_req_rate(${filling}ms)`] : [])],
    };
    const formerName = formerBucket && `${formerBucket}.${filling}ms`;
    site.need(field, { kind: 'stickTable', name: this.table, implied, formerName });
  }

  tokens(stream: Stream, key: string): number {
    const table = stream.listener.shared.tables.get(this.table);
    const row = table?.find(key) ?? NO_ROW;
    if (table === undefined || row === NO_ROW) return this.size;
    return this.size - this.lackOf(table, row);
  }

  take(stream: Stream, key: string, count: number): void {
    const table = stream.listener.shared.tables.get(this.table);
    const row = table?.obtain(key) ?? NO_ROW;
    if (table === undefined || row === NO_ROW) return;
    const { now, epoch } = table.clock;
    const [taken, marks] = columnsOf(table);
    const lack = this.lackOf(table, row);
    if (lack === 0 || marks.read(row, FULL_AT, now) === 0) {
      marks.set(row, FULL_AT, epoch + now, now);
      marks.set(row, TAKEN_THEN, taken.read(row, 0, now) - lack, now);
    }
    taken.add(row, 0, count, now);
    table.touch(row);
  }

  private lackOf(table: Table, row: Row): number {
    const { now, epoch } = table.clock;
    const [taken, marks] = columnsOf(table);
    const fullAt = marks.read(row, FULL_AT, now);
    if (fullAt === 0) return table.byType[DATA.http_req_rate.id]?.read(row, 0, now) ?? 0;
    const regained = Math.max(0, epoch + now - fullAt) * this.rate;
    return Math.max(0, taken.read(row, 0, now) - marks.read(row, TAKEN_THEN, now) - regained);
  }
}

function columnsOf({ byType }: Table): [taken: Column, marks: Column] {
  return [byType[DATA.gpc0.id] as Column, byType[DATA.gpt.id] as Column];
}

class ConnectionBuckets extends Buckets {
  /** Each map has the key that was used longest ago first. */
  private readonly levels = new WeakMap<Session, Map<string, Level>>();

  constructor(
    spec: TokenBucket,
    private readonly maxKeys: number,
  ) {
    super(spec);
  }

  tokens({ session, clock }: Stream, key: string): number {
    const level = this.levels.get(session)?.get(key);
    if (level === undefined) return this.size;
    return Math.min(this.size, level.tokens + (clock.now - level.at) * this.rate);
  }

  take(stream: Stream, key: string, count: number): void {
    const tokens = this.tokens(stream, key) - count;
    const levels = this.levels.get(stream.session) ?? new Map<string, Level>();
    this.levels.set(stream.session, levels);
    levels.delete(key);
    levels.set(key, { tokens, at: stream.clock.now });
    const [oldest] = levels.keys();
    if (levels.size > this.maxKeys) levels.delete(oldest);
  }
}

export function compileBuckets(
  field: FieldPath,
  spec: TokenBucket,
  placement: Placement,
  site: FilterSite,
): Buckets {
  if ((spec.per ?? 1000) < 1) throw new FieldError([...field, 'per'], 'must be at least 1 ms');
  return placement.perConnection
    ? new ConnectionBuckets(spec, placement.maxKeys)
    : new SharedBuckets(spec, placement, site, field);
}
