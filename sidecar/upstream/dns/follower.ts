// One declared server that follows a name: as a slot for one address, or as the pattern for all.
import { lookup } from 'node:dns/promises';
import { formatAddress, ipEndpoint } from '../../net/address.js';
import type { Cluster } from '../cluster.js';
import { Down, type Lookup, type Server, type ServerSettings } from '../server.js';
import { isSameTarget, type NamedEndpoint } from '../target.js';
import { ofFamily, type DnsRecord } from './lookup.js';
import { canonical, isService, type FollowSettings } from './settings.js';

const LOWEST_PRIORITY = 127;

export type FollowingSettings = ServerSettings & { readonly dns: FollowSettings };
/** Each SRV priority of a name, with its place among them. */
export type Ranks = ReadonlyMap<number | undefined, number>;

/** In what an SRV record sets. */
function differ(one: ServerSettings, other: ServerSettings): boolean {
  return (
    one.weight !== other.weight ||
    one.priority !== other.priority ||
    one.address.port !== other.address.port
  );
}

export class Follower {
  /** The servers that it has put in its cluster under other names. */
  copies = new Set<string>();
  /** The settings that they were made from. */
  private copied: ServerSettings | null = null;

  constructor(
    readonly cluster: Cluster,
    readonly name: string,
    public settings: FollowingSettings,
  ) {}

  get server(): Server | undefined {
    return this.cluster.servers.get(this.name);
  }

  /** The key of the record that would give it the address that it has now. */
  get key(): string | null {
    const target = this.server?.target;
    if (target === undefined || target.family === 'name') return null;
    return isService(this.settings.dns.name) ? `${target.host} ${target.port}` : target.host;
  }

  prefers({ host }: DnsRecord): boolean {
    return this.settings.dns.networks?.check(host, host.includes(':') ? 'ipv6' : 'ipv4') === true;
  }

  /** Gives a slot that has no address the one to start with, if that is still `wanted` once it is known. */
  async start(wanted: () => boolean): Promise<void> {
    const { settings } = this;
    const { askSystem, initialAddress, name, family } = settings.dns;
    const answers = askSystem ? await lookup(name, { all: true }).catch(() => []) : [];
    const hosts = answers.map(({ address }) => address);
    const host = ofFamily(hosts, family).at(0)?.host ?? initialAddress;
    if (host !== null && settings === this.settings && this.key === null && wanted())
      this.take({ host }, new Map(), 'initial');
  }

  take(record: DnsRecord, ranks: Ranks, status: Lookup['status'] = 'valid'): void {
    const { server } = this;
    if (server === undefined) return;
    server.lookup = { status, target: record.service?.target };
    const endpoint = this.endpointOf(record);
    const next = this.settingsFor(record, ranks);
    if (differ(next, server.settings)) server.update(next);
    if (!isSameTarget(server.target, endpoint)) server.resolveTo(endpoint);
    server.setDown(Down.Unresolved, false, `its address is ${server.address}`);
  }

  lose(reason: string, status: Lookup['status'] = 'other'): void {
    const { server } = this;
    if (server === undefined || this.key === null) return;
    server.lookup = { status };
    server.setDown(Down.Unresolved, true, reason);
    server.resolveTo(null);
  }

  /** New copies come before old ones go, so that the cluster is never empty in between. */
  copy(records: Iterable<DnsRecord>, ranks: Ranks): void {
    const { cluster } = this;
    const renew = this.copied !== this.settings;
    this.copied = this.settings;
    const copies = new Set<string>();
    for (const record of records) {
      const address = this.endpointOf(record);
      const name = `${this.name}@${formatAddress(address)}`;
      const next = { ...this.settingsFor(record, ranks), address, dns: null };
      const known = cluster.servers.get(name)?.settings;
      copies.add(name);
      if (renew || known === undefined || differ(next, known)) cluster.putServer(name, next);
    }
    for (const name of this.copies) if (!copies.has(name)) cluster.removeServer(name);
    this.copies = copies;
  }

  private endpointOf({ host, service }: DnsRecord): NamedEndpoint {
    const endpoint = ipEndpoint(host, service?.port ?? this.settings.address.port);
    // A certificate is checked against what was configured, and never against what DNS has said.
    const name = canonical(this.settings.dns.name).replace(/^(_[^.]*\.)+/, '');
    return { ...endpoint, name };
  }

  private settingsFor({ service }: DnsRecord, ranks: Ranks): ServerSettings {
    const { settings } = this;
    if (service === undefined) return settings;
    const given = Math.max(1, service.weight ?? 0);
    const weights = { exact: given, scaled: Math.ceil(given / 256), ignored: settings.weight };
    const priority = settings.priority + (ranks.get(service.priority) ?? 0);
    return {
      ...settings,
      address: { ...settings.address, port: service.port },
      weight: weights[settings.dns.srvWeight],
      priority: Math.min(priority, LOWEST_PRIORITY),
    };
  }
}

export function ranksOf(records: Iterable<DnsRecord>): Ranks {
  const priorities = new Set([...records].map(({ service }) => service?.priority ?? 0));
  return new Map([...priorities].sort((a, b) => a - b).map((priority, rank) => [priority, rank]));
}

/** Shares a name's records out among slots. A slot keeps what it has, unless a preferred one is free. */
export function assign(
  slots: readonly Follower[],
  records: ReadonlyMap<string, DnsRecord>,
  { reason, status }: Lookup & { reason: string },
): void {
  const ranks = ranksOf(records.values());
  const rankOf = ({ service }: DnsRecord): number => ranks.get(service?.priority) ?? 0;
  const all = [...records.values()].sort((a, b) => rankOf(a) - rankOf(b));
  const free = new Set(all);
  const kept = slots.map(({ key }) => {
    const record = records.get(key ?? '');
    return record !== undefined && free.delete(record) ? record : undefined;
  });
  slots.forEach((slot, index) => {
    const { networks, allowDuplicates } = slot.settings.dns;
    const own = kept[index];
    const seeks = networks !== null && (own === undefined || !slot.prefers(own));
    const preferred = seeks ? [...free].find((one) => slot.prefers(one)) : undefined;
    const shared = allowDuplicates ? (records.get(slot.key ?? '') ?? all.at(0)) : undefined;
    const record = preferred ?? own ?? free.values().next().value ?? shared;
    if (record === undefined) return slot.lose(reason, status);
    if (own !== undefined && own !== record) free.add(own);
    free.delete(record);
    slot.take(record, ranks);
  });
}
