// A running resolver: its nameservers, its queries in flight, and the answers kept for rules.
import type { Clock } from '../../base/clock.js';
import type { DnsFamily } from '../../model/generated/types.js';
import { lookUp, type Asker } from './lookup.js';
import { Nameserver, type Question } from './nameserver.js';
import { Query, type Response } from './query.js';
import { canonical, isDomainName, isService, type ResolverSettings } from './settings.js';

/** Each has a socket for each nameserver. More wait their turn. */
const MAX_QUERIES = 256;
const MAX_QUEUED = 16_384;
/** Fewer than MAX_QUERIES, so that names from traffic cannot hold up those of servers. */
const MAX_RULE_LOOKUPS = 128;
const MAX_WAITERS = 4096;
const MAX_CACHED = 4096;

type OnAddress = (address: string | null) => void;

export class Resolver implements Asker {
  nameservers: readonly Nameserver[] = [];
  closed = false;
  private readonly running = new Set<Query>();
  private readonly queued = new Set<Query>();
  private readonly cache = new Map<string, { address: string; at: number }>();
  private readonly waiters = new Map<string, OnAddress[]>();

  constructor(
    public settings: ResolverSettings,
    readonly clock: Clock,
  ) {
    this.update(settings);
  }

  /** A nameserver that keeps its name keeps its counters. */
  update(settings: ResolverSettings): void {
    this.settings = settings;
    this.cache.clear();
    this.nameservers = settings.nameservers.map((own) => {
      const known = this.nameservers.find((one) => one.settings.name === own.name);
      known?.update(own);
      return known ?? new Nameserver(own, this.clock);
    });
  }

  query(question: Question): Promise<Response> {
    if (this.closed || this.queued.size >= MAX_QUEUED) return Promise.resolve({ status: 'other' });
    return new Promise((resolve) => {
      const query = new Query(question, this.nameservers, this.settings, this.clock, (response) => {
        this.running.delete(query);
        resolve(response);
        this.advance();
      });
      this.queued.add(query);
      this.advance();
    });
  }

  /** For `do-resolve`. Gives an address, or null for none; or undefined, and then calls back later. */
  addressOf(given: string, family: DnsFamily, onAddress: OnAddress): string | null | undefined {
    const name = canonical(given);
    if (!isDomainName(name) || isService(name)) return null;
    const key = `${family} ${name}`;
    const cached = this.cache.get(key);
    if (cached !== undefined && this.clock.now - cached.at < this.settings.hold.valid)
      return cached.address;
    const waiters = this.waiters.get(key);
    if (
      waiters === undefined ? this.waiters.size >= MAX_RULE_LOOKUPS : waiters.length >= MAX_WAITERS
    )
      return null;
    if (waiters === undefined) void this.fetch(key, name, family, [onAddress]);
    else waiters.push(onAddress);
    return undefined;
  }

  close(): void {
    this.closed = true;
    for (const query of [...this.queued, ...this.running]) query.end({ status: 'other' });
    this.queued.clear();
  }

  private async fetch(
    key: string,
    name: string,
    family: DnsFamily,
    waiters: OnAddress[],
  ): Promise<void> {
    this.waiters.set(key, waiters);
    // The name may be a client's, and must not reach into the search domains.
    const { status, records } = await lookUp(this, `${name}.`, family);
    const lasts = status !== 'valid' && this.settings.hold[status] === Infinity;
    const address = (lasts ? this.cache.get(key)?.address : records.at(0)?.host) ?? null;
    this.waiters.delete(key);
    this.cache.delete(key);
    if (address !== null) this.cache.set(key, { address, at: this.clock.tick() });
    if (this.cache.size > MAX_CACHED) this.cache.delete(this.cache.keys().next().value as string);
    for (const waiter of waiters) waiter(address);
  }

  private advance(): void {
    for (const query of this.queued) {
      if (this.closed || this.running.size >= MAX_QUERIES) return;
      this.queued.delete(query);
      this.running.add(query);
      query.attempt();
    }
  }
}
