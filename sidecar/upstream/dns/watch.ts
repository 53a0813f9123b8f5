// Looks one name up again and again, and keeps its records through failures for the hold times.
import { Timer } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import { lookUp, MAX_RECORDS, type DnsRecord, type Found } from './lookup.js';
import type { Resolver } from './resolver.js';
import type { FollowSettings, ResolverSettings } from './settings.js';

const LONGEST_WAIT = 2 ** 31 - 1;

const REASONS: Record<Found['status'], string> = {
  valid: 'is answered again',
  nx: 'has no such records',
  refused: 'is refused by the nameservers',
  timeout: 'gets no answer in time',
  other: 'cannot be looked up',
};

function keyOf({ host, service }: DnsRecord): string {
  return service === undefined ? host : `${host} ${service.port}`;
}

function isSame(one: DnsRecord, other: DnsRecord | undefined): boolean {
  return (
    other !== undefined &&
    one.service?.weight === other.service?.weight &&
    one.service?.priority === other.service?.priority
  );
}

export class Watch {
  /** By `keyOf`. Null until a good answer has come, or a hold time has passed without one. */
  records: ReadonlyMap<string, DnsRecord> | null = null;
  /** Settles when the first lookup has ended. */
  readonly first: Promise<void>;
  status: Found['status'] = 'valid';
  private seen = new Map<string, { record: DnsRecord; at: number }>();
  private readonly startedAt: number;
  private readonly timer: Timer;
  /** Only the latest lookup counts. */
  private round = 0;
  /** Lookups in a row that the nameservers have failed. */
  private failures = 0;

  constructor(
    readonly resolver: Resolver,
    private readonly dns: FollowSettings,
    private readonly diagnostics: Diagnostics,
    /** Called whenever `records` has changed. */
    private readonly onChange: () => void,
  ) {
    this.startedAt = resolver.clock.tick();
    this.timer = new Timer(resolver.clock, { onTimer: () => void this.refresh() });
    this.first = this.refresh();
  }

  /** For messages about its servers. */
  get reason(): string {
    return `${this.dns.name} ${this.status === 'valid' ? 'has no address for it' : REASONS[this.status]}`;
  }

  async refresh(): Promise<void> {
    const { resolver } = this;
    const round = ++this.round;
    this.timer.stop();
    const found = await lookUp(resolver, this.dns.name, this.dns.family);
    if (round !== this.round || resolver.closed) return;
    const now = resolver.clock.tick();
    const { hold } = this;
    const { status } = found;
    if (status !== this.status)
      this.diagnostics[status === 'valid' ? 'info' : 'warn'](
        'dns',
        `${this.dns.name} ${REASONS[status]}`,
      );
    this.status = status;
    this.absorb(found, now);
    this.failures = status === 'valid' || status === 'nx' ? 0 : this.failures + 1;
    this.timer.start(Math.min(Math.ceil(this.waitAfter(found)), LONGEST_WAIT));
    if (this.records !== null || status === 'valid' || now - this.startedAt >= hold[status])
      this.publish();
  }

  close(): void {
    this.round++;
    this.timer.cancel();
  }

  private get hold(): ResolverSettings['hold'] {
    const { hold } = this.resolver.settings;
    return { ...hold, nx: this.dns.schedule.holdNx ?? hold.nx };
  }

  private waitAfter({ ttl }: Found): number {
    const { settings } = this.resolver;
    const { interval, followsTtl, jitter, retryInterval, maxRetryInterval } = this.dns.schedule;
    if (this.failures > 0 && retryInterval !== null)
      return Math.random() * Math.min(retryInterval * 2 ** (this.failures - 1), maxRetryInterval);
    const usual = (followsTtl && ttl) || (interval ?? settings.interval);
    // With no address at all, a long interval would prolong the outage.
    if (this.seen.size === 0) return Math.min(usual, settings.attemptTimeout);
    return usual + Math.random() * jitter;
  }

  private absorb({ status, records, excuse }: Found, now: number): void {
    const { hold } = this;
    const seen: typeof this.seen = new Map();
    for (const record of records.slice(0, MAX_RECORDS))
      seen.set(keyOf(record), { record, at: now });
    for (const [key, old] of this.seen) {
      const cause = status === 'valid' ? (excuse?.(old.record) ?? 'obsolete') : status;
      if (!seen.has(key) && now - old.at < hold[cause] && seen.size < MAX_RECORDS)
        seen.set(key, old);
    }
    this.seen = seen;
  }

  private publish(): void {
    const before = this.records;
    const records = [...this.seen].map(([key, { record }]) => [key, record] as const);
    if (
      before?.size === records.length &&
      records.every(([key, one]) => isSame(one, before.get(key)))
    )
      return;
    this.records = new Map(records);
    this.onChange();
  }
}
