// Limits the rate of payload, for each stream or for all that share a key.
import type { Headers } from '../http/headers.js';
import type { BodySink } from '../http/mux.js';
import type { Bandwidth, StickTable } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import type { Direction } from '../rules/context.js';
import { demandsOf, type Demand } from '../rules/features/bandwidth.js';
import type { Read } from '../rules/keyword.js';
import { toText } from '../rules/sample.js';
import { keyOf } from '../rules/tables/keys.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { DATA } from '../tables/data-types.js';
import type { Key } from '../tables/key-index.js';
import type { TableSettings } from '../tables/settings.js';
import type { FilterKind, FilterSite } from './kind.js';
import { keyPrefix, noteHolder, type Holder } from './namesakes.js';
import { Allowance } from './pacing/allowance.js';
import { HeldBody } from './pacing/held-body.js';
import { OwnMeter, TableMeter, type Meter } from './pacing/meter.js';

const RATES = { request: DATA.bytes_in_rate, response: DATA.bytes_out_rate };
const MAX_PERIOD = 7 * 86_400_000;

interface Settings {
  readonly bytes: number;
  readonly per: number;
  readonly minBytes: number;
  readonly onDemand: boolean;
  readonly directions: readonly Direction[];
  readonly sharing: {
    readonly table: string;
    readonly readKey: Read;
    readonly holder: Holder;
  } | null;
}

class BandwidthFilter implements Filter {
  readonly events = { delayed: 0, uncounted: 0 };
  /** Those of the keys whose streams are under way. */
  readonly allowances = { request: new Map<Key, Allowance>(), response: new Map<Key, Allowance>() };

  constructor(
    readonly name: string,
    readonly id: string,
    readonly settings: Settings,
  ) {}

  attach(): FilterHooks {
    return new Hooks(this);
  }
}

class Hooks implements FilterHooks {
  private readonly bodies: LimitedBody[] = [];

  constructor(private readonly filter: BandwidthFilter) {}

  onRequest(stream: Stream): Verdict {
    if (stream.request?.bodyLength !== 0) this.limit(stream, 'request');
    return Verdict.Continue;
  }

  onResponse(stream: Stream): Verdict {
    if (stream.mode === 'tcp') this.limit(stream, 'response');
    return Verdict.Continue;
  }

  /** Compression joins at this hook too, so the order of the two filters says which bytes are counted. */
  onSend(stream: Stream): void {
    if (stream.response?.bodyLength !== 0) this.limit(stream, 'response');
  }

  onEnd(): void {
    for (const body of this.bodies) body.close();
  }

  private limit(stream: Stream, direction: Direction): void {
    if (!this.filter.settings.directions.includes(direction)) return;
    const transform = (next: BodySink): BodySink => {
      const body = new LimitedBody(this.filter, stream, direction, next);
      this.bodies.push(body);
      return body;
    };
    if (direction === 'request') stream.transformRequestBody(transform);
    else stream.transformResponseBody(transform);
  }
}

class LimitedBody implements BodySink {
  private readonly held: HeldBody;
  /** Undefined until there is a limit; null if the stream has no key to be counted by. */
  private allowance: Allowance | null | undefined = undefined;
  private demand: Demand | undefined = undefined;
  private key: Key | undefined = undefined;
  private delayed = false;

  constructor(
    private readonly filter: BandwidthFilter,
    private readonly stream: Stream,
    private readonly direction: Direction,
    private readonly next: BodySink,
  ) {
    this.held = new HeldBody(stream, direction, next);
  }

  data(buffer: Buffer, start: number, end: number): void {
    if (this.stream.over) return;
    if (this.held.length === 0) this.follow();
    const { allowance } = this;
    if (!allowance) return this.next.data(buffer, start, end);
    const split = start + allowance.take(end - start);
    if (split < end) {
      if (!this.delayed) this.filter.events.delayed++;
      this.delayed = true;
      this.held.keep(buffer, split, end);
      allowance.join(this.held);
    }
    if (split > start) this.next.data(buffer, start, split);
  }

  end(trailers: Headers | null): void {
    this.held.end(trailers);
  }

  close(): void {
    const { allowance, key } = this;
    if (!allowance) return;
    allowance.leave(this.held);
    if (key !== undefined && --allowance.users === 0)
      this.filter.allowances[this.direction].delete(key);
  }

  /** A response rule may set or change the limit of a request that is under way. */
  private follow(): void {
    const { name, id, settings } = this.filter;
    const demand = demandsOf(this.stream)
      .get(this.stream)
      ?.findLast((one) => one.filter === name && id.startsWith(`${one.owner}.`));
    if (demand === undefined && settings.onDemand) return;
    if (this.allowance !== undefined && (demand === this.demand || settings.sharing)) return;
    this.demand = demand;
    this.allowance = settings.sharing
      ? this.share(settings.sharing)
      : this.allow(new OwnMeter(this.stream.clock, demand?.per ?? settings.per), demand?.bytes);
    if (this.allowance === null) this.filter.events.uncounted++;
  }

  private share({
    table: name,
    readKey,
    holder,
  }: NonNullable<Settings['sharing']>): Allowance | null {
    const table = this.stream.listener.shared.tables.get(name);
    if (table === undefined) return null;
    // Leaving out a header that is the key must not lift the limit.
    const sample = readKey(this.stream) ?? '-';
    const prefix = keyPrefix(table, holder);
    const key = keyOf(prefix === '' ? sample : prefix + toText(sample), table.settings);
    if (key === undefined) return null;
    const allowances = this.filter.allowances[this.direction];
    const allowance =
      allowances.get(key) ?? this.allow(new TableMeter(table, RATES[this.direction], key));
    allowances.set(key, allowance);
    allowance.users++;
    this.key = key;
    return allowance;
  }

  private allow(meter: Meter, bytes = this.filter.settings.bytes): Allowance {
    return new Allowance(this.stream.clock, meter, bytes, this.filter.settings.minBytes);
  }
}

/** Returns the table's name. */
function needTable(
  { table, peerGroup }: Bandwidth,
  per: number,
  directions: readonly Direction[],
  site: FilterSite,
): string {
  const name = table ?? `${site.id}.${per}ms`;
  const rates = directions.map((direction) => RATES[direction]);
  const implied: StickTable = {
    name,
    keyLength: 64,
    size: 100_000,
    expire: 2 * per,
    store: rates.map((rate) => `${rate.name}(${per}ms)`),
    peerGroup,
    merge: peerGroup === undefined ? undefined : 'sum',
  };
  site.need([table === undefined ? 'key' : 'table'], {
    kind: 'stickTable',
    name,
    implied: table === undefined ? implied : undefined,
    formerName: site.formerId && `${site.formerId}.${per}ms`,
    prepare(item) {
      if (table === undefined) noteHolder(item as TableSettings, site.holder);
      const { stored } = item as TableSettings;
      const missing = rates.find((rate) => !stored.some(({ type }) => type === rate));
      if (missing !== undefined) throw new Error(`it must store ${missing.name}`);
    },
  });
  return name;
}

export const create: FilterKind<Bandwidth> = (spec, site) => {
  const { bytes = 0, per = 1000, direction, key, minBytes = 0, onDemand = false } = spec;
  if (!(Number.isSafeInteger(bytes) && bytes >= 1))
    throw new FieldError(['bytes'], 'must be a whole number, at least 1');
  if (!(Number.isInteger(per) && per >= 1 && per <= MAX_PERIOD))
    throw new FieldError(['per'], 'must be whole milliseconds, from 1 ms to 7 days');
  for (const field of ['table', 'peerGroup'] as const)
    if (spec[field] !== undefined && key === undefined)
      throw new FieldError([field], 'needs a key');
  for (const field of ['per', 'peerGroup'] as const)
    if (spec[field] !== undefined && spec.table !== undefined)
      throw new FieldError([field], 'cannot be given with a table, which has its own');
  const directions: Direction[] =
    direction === 'request' || direction === 'response' ? [direction] : ['request', 'response'];
  const holder = spec.table === undefined ? site.holder : null;
  const sharing =
    key === undefined
      ? null
      : {
          readKey: site.expression(['key'], key),
          table: needTable(spec, per, directions, site),
          holder,
        };
  const settings = { bytes, per, minBytes, onDemand, directions, sharing };
  return new BandwidthFilter(site.name, site.id, settings);
};
