// Finds the addresses of a name: search domains, families, CNAME chains and SRV targets.
import { isIPv4 } from 'node:net';
import type { Answer, SrvAnswer, StringAnswer } from 'dns-packet';
import type { DnsFamily } from '../../model/generated/types.js';
import type { Question } from './nameserver.js';
import { MAX_ALIASES, recordsOf, type Response } from './query.js';
import {
  canonical,
  isDomainName,
  isService,
  type DnsFailure,
  type ResolverSettings,
} from './settings.js';

/** Of one name. Any more are left out. */
export const MAX_RECORDS = 4096;

export interface DnsRecord {
  /** An IP address. */
  readonly host: string;
  readonly service?: SrvAnswer['data'];
}

export interface Found {
  readonly status: 'valid' | DnsFailure;
  readonly records: readonly DnsRecord[];
  /** The shortest time to live of its addresses, in milliseconds. */
  readonly ttl?: number;
  /** Where only a part of the lookup has failed: how, if that part had given this earlier record. */
  readonly excuse?: (record: DnsRecord) => DnsFailure | undefined;
}

export interface Asker {
  readonly settings: ResolverSettings;
  query(question: Question): Promise<Response>;
}

const TYPES: Record<DnsFamily, readonly ('A' | 'AAAA')[]> = {
  prefer_ipv4: ['A', 'AAAA'],
  prefer_ipv6: ['AAAA', 'A'],
  ipv4: ['A'],
  ipv6: ['AAAA'],
  both: ['A', 'AAAA'],
};

const typeOf = (host: string): string => (isIPv4(host) ? 'A' : 'AAAA');
const failed = (status: DnsFailure): Found => ({ status, records: [] });
const hostsOf = (records: Answer[]): string[] => records.map((one) => (one as StringAnswer).data);

/** An outage says more than a missing name does: the name may well be where nobody could look. */
function worse(known: DnsFailure, next: DnsFailure): DnsFailure {
  return known === 'nx' ? next : known;
}

export function ofFamily(hosts: readonly string[], family: DnsFamily): DnsRecord[] {
  const lists = TYPES[family].map((type) => hosts.filter((host) => typeOf(host) === type));
  const chosen = family === 'both' ? lists.flat() : lists.find((list) => list.length > 0);
  return (chosen ?? []).map((host) => ({ host }));
}

async function ask(
  asker: Asker,
  first: string,
  type: Question['type'],
): Promise<Exclude<Response, { status: 'alias' }>> {
  let name = first;
  for (let aliases = 0; aliases <= MAX_ALIASES && isDomainName(name); aliases++) {
    const response = await asker.query({ name, type });
    if (response.status !== 'alias') return response;
    name = response.name;
  }
  return { status: 'other' };
}

async function findAddresses(asker: Asker, name: string, family: DnsFamily): Promise<Found> {
  const answers: Answer[] = [];
  const outages = new Map<string, DnsFailure>();
  for (const type of TYPES[family]) {
    const response = await ask(asker, name, type);
    if (response.status === 'valid') answers.push(...response.records);
    else if (response.status !== 'nx') outages.set(type, response.status);
    if (family !== 'both' && (answers.length > 0 || response.status === 'timeout')) break;
  }
  if (answers.length === 0) return failed([...outages.values()][0] ?? 'nx');
  const excuse: Found['excuse'] = ({ host }) => outages.get(typeOf(host));
  const ttl = 1000 * Math.min(...answers.map((one) => (one as StringAnswer).ttl ?? 0));
  return { status: 'valid', records: ofFamily(hostsOf(answers), family), ttl, excuse };
}

async function findServices(asker: Asker, name: string, family: DnsFamily): Promise<Found> {
  const response = await ask(asker, name, 'SRV');
  if (response.status !== 'valid') return failed(response.status);
  // The target "." says that there is no such service.
  const services = (response.records as SrvAnswer[])
    .map(({ data }) => ({ ...data, target: canonical(data.target) }))
    .filter(({ target, port }) => isDomainName(target) && port !== 0);
  const extras = new Map<string, Answer[]>();
  for (const extra of response.additionals) {
    const owner = canonical(extra.name);
    extras.set(owner, [...(extras.get(owner) ?? []), extra]);
  }
  const locate = async (target: string): Promise<[string, Found]> => {
    const given = TYPES[family].flatMap((type) =>
      recordsOf(extras.get(target) ?? [], target, type),
    );
    const records = ofFamily(hostsOf(given), family);
    if (records.length > 0) return [target, { status: 'valid', records }];
    return [target, await findAddresses(asker, target, family)];
  };
  const names = new Set(services.map(({ target }) => target));
  const targets = new Map(await Promise.all([...names].map(locate)));
  const records: DnsRecord[] = [];
  for (const service of services) {
    for (const { host } of targets.get(service.target)?.records ?? [])
      if (records.length < MAX_RECORDS) records.push({ host, service });
  }
  const excuse: Found['excuse'] = (record) => {
    const found = targets.get(record.service?.target ?? '');
    return found?.status === 'valid' ? found.excuse?.(record) : found?.status;
  };
  return { status: 'valid', records, excuse };
}

function candidatesOf(given: string, { search, ndots }: ResolverSettings): string[] {
  const name = canonical(given);
  const longer = given.endsWith('.') ? [] : search.map((domain) => `${name}.${domain}`);
  const all = name.split('.').length > ndots ? [name, ...longer] : [...longer, name];
  return all.filter(isDomainName);
}

/** A name that ends in a dot is not tried in the search domains. */
export async function lookUp(asker: Asker, name: string, family: DnsFamily): Promise<Found> {
  const known = ofFamily(asker.settings.hosts.get(canonical(name)) ?? [], family);
  if (known.length > 0) return { status: 'valid', records: known };
  const find = isService(name) ? findServices : findAddresses;
  let failure: DnsFailure = 'nx';
  for (const candidate of candidatesOf(name, asker.settings)) {
    const found = await find(asker, candidate, family);
    if (found.status === 'valid') return found;
    failure = worse(failure, found.status);
    if (found.status === 'timeout') break;
  }
  return failed(failure);
}
