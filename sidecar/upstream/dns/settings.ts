// What resolvers, and the servers that follow a name, are told to do.
import type { BlockList } from 'node:net';
import type { DnsFamily, Follow, SrvWeight } from '../../model/generated/types.js';
import type { Address } from '../../net/address.js';

export type DnsFailure = 'nx' | 'refused' | 'timeout' | 'other';

export interface NameserverSettings {
  readonly name: string;
  readonly address: Address;
  readonly tcp: boolean;
}

/** Times are in milliseconds. */
export interface ResolverSettings {
  readonly name: string;
  readonly nameservers: readonly NameserverSettings[];
  readonly search: readonly string[];
  readonly ndots: number;
  readonly maxPayload: number;
  readonly attempts: number;
  readonly attemptTimeout: number;
  readonly interval: number;
  readonly hold: Readonly<Record<DnsFailure | 'valid' | 'obsolete', number>>;
  /** Names, in lower case, whose addresses are known without asking. */
  readonly hosts: ReadonlyMap<string, readonly string[]>;
}

/** When a name is looked up again. Times are in milliseconds, and null leaves one to the resolver. */
export interface Schedule {
  readonly interval: number | null;
  readonly followsTtl: boolean;
  readonly jitter: number;
  readonly retryInterval: number | null;
  readonly maxRetryInterval: number;
  readonly holdNx: number | null;
}

export interface FollowSettings {
  readonly schedule: Schedule;
  /** Empty for the system's. */
  readonly resolver: string;
  /** In lower case. */
  readonly name: string;
  readonly follow: Follow;
  readonly family: DnsFamily;
  readonly networks: BlockList | null;
  readonly allowDuplicates: boolean;
  readonly srvWeight: SrvWeight;
  readonly askSystem: boolean;
  readonly initialAddress: string | null;
}

export function isService(name: string): boolean {
  return name.startsWith('_');
}

/** In lower case, and without a final dot. */
export function canonical(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => letter.toLowerCase()).replace(/\.$/, '');
}

/** Whether a canonical name can be put in a question. */
export function isDomainName(name: string): boolean {
  return name.length <= 253 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name);
}
