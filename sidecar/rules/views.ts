// What rules can read of the layers above them. The classes there fit these shapes as they are.
import type { Counters } from '../base/counters.js';
import type { Diagnostics } from '../base/diagnostics.js';
import type { Address } from '../net/address.js';
import type { Socket } from '../net/socket.js';
import type { Secret } from '../net/tls/secret.js';
import type { Table } from '../tables/table.js';
import type { Outcome, RuleContext } from './context.js';
import type { JweLists } from './converters/jwe-lists.js';
import type { PatternSet } from './patterns/set.js';
import type { Sample } from './sample.js';
import type { CountedStatuses } from './tables/statuses.js';
import type { UserList } from './users.js';

export type Variables = Map<string, Sample>;

/** Answers a stream for `use-service`. `local` says that the rule is from the sidecar's own files. */
export type Service = (context: RuleContext, args: readonly string[], local: boolean) => Outcome;

/** What the listeners of one engine have in common. */
export interface EngineView {
  /** Open connections of clients. */
  readonly connections: number;
  readonly stopping: boolean;
  readonly processVariables: Variables;
  readonly patternSets: ReadonlyMap<string, PatternSet>;
  readonly userLists: ReadonlyMap<string, UserList>;
  readonly tables: ReadonlyMap<string, Table>;
  readonly countedStatuses: CountedStatuses;
  readonly secrets: ReadonlyMap<string, Secret>;
  readonly jweLists: JweLists;
  readonly services: ReadonlyMap<string, Service>;
  part<T extends object>(key: string, make: () => T): T;
  readonly clusters: ReadonlyMap<string, ClusterView>;
  readonly listeners: ReadonlyMap<string, { readonly listener: ListenerView }>;
}

export interface ListenerView {
  readonly name: string;
  readonly shared: EngineView;
  readonly counters: Counters;
  readonly diagnostics: Diagnostics;
  readonly settings: {
    readonly id: number;
    readonly clientTimeout: number;
    readonly tarpitTimeout: number;
    readonly literalHeaderRules: boolean;
    readonly asHaproxy?: { readonly proxyAuthentication?: boolean };
    readonly router: { readonly defaultCluster: string | undefined };
    readonly log: TrafficLog | null;
  };
}

export interface TrafficLog {
  /** Writes a line now, for a `do-log` rule. `origin` names its rule set, as in "http-req". */
  writeNow(context: RuleContext, origin: string, profile: string | undefined): void;
}

export interface ClusterView {
  readonly name: string;
  /** Null until the first stream. */
  readonly counters: Counters | null;
  readonly servers: ReadonlyMap<string, ServerView>;
  /** How many servers can take a stream. */
  readonly usableServers: number;
  /** Null until a stream has had to wait. */
  readonly queue: { readonly length: number } | null;
  readonly settings: {
    readonly id: number;
    readonly connectTimeout: number;
    readonly serverTimeout: number;
    readonly tunnelTimeout: number;
    readonly tarpitTimeout: number;
    readonly queue: { readonly timeout: number | null };
  };
}

export interface ServerView {
  readonly usable: boolean;
  /** Attempts in flight, and the most that there may be. */
  readonly active: number;
  readonly limit: number;
  readonly queue: { readonly size: number } | null;
  /** With slow start, and what its agent has said. */
  readonly weight: number;
  readonly name: string;
  readonly id: number;
  readonly counters: Counters | null;
  /** It is neither in maintenance nor down. */
  readonly up: boolean;
  readonly target: Address;
  readonly limits: { readonly maxQueue: number };
  /** The factor is its agent's. */
  readonly overrides: { readonly weight?: number };
  readonly settings: {
    readonly weight: number;
    readonly initialWeight: number;
    readonly backup: boolean;
  };
}

/** How a stream stands on a connection that carries several. */
export interface Carriage {
  readonly id: number;
  readonly streams: number;
  readonly mostStreams: number;
  /** Once the peer has reset it. */
  readonly resetCode: number | undefined;
}

export interface MuxView {
  readonly bytesSent?: number;
  readonly carriage?: Carriage;
}

/** Times are the clock's, or -1 until they happen. */
export interface AttemptView {
  readonly number: number;
  readonly previous: AttemptView | null;
  readonly server: ServerView;
  readonly reused: boolean;
  readonly startedAt: number;
  readonly connectedAt: number;
  readonly respondedAt: number;
  /** The status that the server gave, or 0. */
  readonly status: number;
  /** Null until it is connected. */
  readonly socket: Socket | null;
  readonly mux?: MuxView | null;
  readonly bytesSent?: number;
  readonly bytesReceived?: number;
  /** It has let go of its server. */
  readonly ended?: boolean;
}
