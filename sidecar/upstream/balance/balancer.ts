// What a way of choosing among equally preferred servers must do.
import type { Balance, PassOver, ReportedHealth, ServerKey } from '../../model/generated/types.js';
import type { RuleContext } from '../../rules/context.js';
import type { Sample } from '../../rules/sample.js';
import type { Server } from '../server.js';
import type { SubsetSettings } from './subsets.js';

/** As a hash: the stream has no key. */
export const NO_HASH = -1;

/** A server as a table knows it. `share` is from 0 to 1. */
export interface TableEntry {
  readonly key: string;
  readonly share: number;
}

/** A way to lay servers out in a table, and to find a key's place in it. */
export interface HashTable {
  /** Each part of a key has one or more values. The result is its place times 100, plus a number that chooses its tier. */
  hashOf(parts: readonly (readonly string[])[]): number;
  /** `owners` are indexes of the entries. `indexOf` may give one past the last, which stands for the first. */
  build(entries: readonly TableEntry[]): {
    readonly owners: Int32Array;
    readonly indexOf: (place: number) => number;
  };
}

export interface ZoneAwareSettings {
  /** The sidecar's own. */
  readonly locality: string;
  /** The share of all callers that each locality has. */
  readonly callers: ReadonlyMap<string, number>;
  readonly minServers: number;
  /** Of the traffic. The rest is balanced over all localities. */
  readonly share: number;
  /** With so many healthy servers, the own locality gets all. It may be Infinity. */
  readonly forcingServers: number;
  readonly byWeight: boolean;
}

export interface BalanceSettings {
  /** Equal for settings that arrange servers alike. */
  readonly identity: string;
  readonly method: Balance;
  readonly draws: number;
  /** 0 for none. */
  readonly loadBias: number;
  readonly ignoresWeights: boolean;
  readonly keys: readonly ((context: RuleContext) => Sample | undefined)[];
  /** The key is the one that the route makes. */
  readonly byRoute: boolean;
  readonly mapBased: boolean;
  readonly table: HashTable | null;
  /** A factor, or Infinity. */
  readonly boundedLoad: number;
  /** Servers come in the order, and keys have the servers, that they would in HAProxy. */
  readonly haproxyOrder: boolean;
  readonly avalanche: boolean;
  readonly passOver: PassOver | undefined;
  readonly serverKey: ServerKey;
  readonly prefersLast: boolean;
  readonly preferZone: boolean;
  /** A factor. */
  readonly overprovisioning: number;
  readonly allBackups: boolean;
  /** 0 for no panic. */
  readonly panicShare: number;
  readonly failsInPanic: boolean;
  readonly weighsHealth: boolean;
  readonly byLocality: 'weighted' | 'scaled' | null;
  readonly zoneAware: ZoneAwareSettings | null;
  readonly subsets: SubsetSettings | null;
  /** A full server can still be chosen, and the stream waits for that one. So a pick that finds none is final. */
  readonly keepsFull: boolean;
  /** The share of requests that are refused. */
  readonly dropShare: number;
  readonly noAffinity: readonly ReportedHealth[] | undefined;
}

export interface Balancer {
  /** Zero takes the server out. */
  setWeight(server: Server, weight: number): void;
  /** It has been taken out, and no longer counts as one that is down. */
  forget?(server: Server): void;
  /** The server's streams in flight or in its queue have changed. */
  onLoad?(server: Server): void;
  /** Prefers a server that is not in `avoid`. Null if it has none at all. */
  pick(hash: number, avoid: readonly Server[] | null): Server | null;
}
