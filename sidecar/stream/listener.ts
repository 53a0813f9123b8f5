// A listener as streams see it.
import type { TlsConnector } from '../net/tls/connector.js';
import type { Exchange } from './exchange.js';
import { Counters } from '../base/counters.js';
import { jweLists } from '../rules/converters/jwe-lists.js';
import type { Diagnostics } from '../base/diagnostics.js';
import type { DownstreamSettings } from '../http/mux.js';
import type { Session } from '../http/session.js';
import type {
  ClientCertHeader,
  ClientSource,
  Direction,
  LogHeader,
  Mode,
  Tunnel,
} from '../model/generated/types.js';
import type { Address } from '../net/address.js';
import { Secrets } from '../net/tls/secrets.js';
import type { RuleSets } from '../rules/context.js';
import type { PatternSet } from '../rules/patterns/set.js';
import { USUAL_STATUSES } from '../rules/tables/statuses.js';
import type { UserList } from '../rules/users.js';
import type { EngineView, Service, TrafficLog, Variables } from '../rules/views.js';
import type { Table } from '../tables/table.js';
import type { Cluster, ProtocolError, ServerWatcher } from '../upstream/cluster.js';
import type { AlpnOffers } from '../upstream/transport.js';
import { Cohort } from './cohort.js';
import type { Filter } from './filter.js';
import { Gate, NO_LIMITS, type GateLimits } from './gate.js';
import { TlsBudget } from './tls-budget.js';
import type { Router } from './routing/router.js';
import type { TracingPlan, TracingPolicy } from './tracing.js';

export type Ends = Pick<Session, 'source' | 'destination'>;

/** What a client's first bytes say. */
export interface Greeting {
  readonly tls: boolean;
  readonly serverName: string;
  readonly protocols: readonly string[];
}

/** Chains may lead in a circle. */
export const MAX_HOPS = 4;

/** One version of a listener, compiled. A stream keeps the one that it began with. */
export interface ListenerSettings extends DownstreamSettings {
  readonly id: number;
  readonly mode: Mode;
  readonly direction: Direction;
  /** Null unless it hands its connections to other listeners. */
  readonly chains: {
    readonly tlsProtocols: readonly string[];
    choose(ends: Ends, bytes: Buffer | Greeting | null): string | null | undefined;
    greetingOf(bytes: Buffer | null): Greeting | null;
  } | null;
  readonly log: ListenerLog | null;
  readonly tracing: TracingPolicy | null;
  readonly htmlErrors: boolean;
  readonly disabled: boolean;
  readonly limits: GateLimits;
  readonly clientCertHeader: ClientCertHeader;
  readonly literalHeaderRules: boolean;
  readonly strictPaths: boolean;
  readonly refusesConnect: boolean;
  readonly serverAlpn: AlpnOffers | null;
  readonly tunnel: Tunnel | null;
  readonly clientSource: ClientSource | null;
  readonly lifetime: number;
  readonly handshakeTimeout: number;
  /** How long a TCP client has to show that it speaks TLS, on a port that takes plain text too. */
  readonly sniffTimeout: number;
  readonly tarpitTimeout: number;
  /** Null leaves the tunnel timeout in force. */
  readonly clientFinTimeout: number | null;
  readonly router: Router;
  readonly rules: RuleSets | null;
  readonly unroutedStatus: number;
  readonly filters: readonly Filter[];
  readonly halfCloseTimeout: number;
  readonly drainTimeout: number;
}

export interface ListenerLog extends TrafficLog {
  /** A connection has ended. One that had no stream gets a line of its own. */
  onClosed(listener: Listener, session: Session): void;
  /** Sends a line that is not about traffic to the same targets. `level` is syslog's. */
  writeText(stream: Exchange, level: number, text: string): void;
}

export interface LogOutput {
  readonly dropped: number;
  /** The line is Latin-1, and ends with its newline. */
  write(line: string): void;
  flush(): Promise<void>;
}

export interface LogTls {
  readonly connector: TlsConnector;
  /** Undefined asks for the host of the address, if that is a name. */
  readonly sni: string | undefined;
}

export interface LogConnection {
  readonly address: Address;
  readonly tls: LogTls | null;
  readonly octetCounting: boolean;
  readonly connectTimeout: number;
  readonly idleTimeout: number;
}

export interface RingSettings {
  readonly name: string;
  readonly description: string;
  readonly header: LogHeader;
  readonly maxLength: number;
  readonly size: number;
  readonly servers: readonly LogConnection[];
}

export type Part = object & {
  close?(): void;
  /** Memory is short, so it should let go of some of what it can do without. */
  shrink?(): void;
  /** The sidecar is stopping, and its clusters are about to close: it should send what it holds. */
  flush?(): Promise<void>;
};

/** A deleted cluster. It is there for the streams whose id is below `before`. */
export interface FormerCluster {
  readonly cluster: Cluster;
  readonly before: number;
}

/** What the listeners of one engine have in common. */
export type ListenerTest = (name: string, settings: ListenerSettings) => boolean;

export class Shared implements EngineView {
  connections = 0;
  /** How many have begun. */
  streams = 0;
  stopping = false;
  /** These listeners still accept, and ask each connection to end when it can. */
  windingDown: ListenerTest | null = null;
  splices = true;
  zone = '';
  readonly serverWatchers: ServerWatcher[] = [];
  readonly gate = new Gate();
  readonly tlsBudget = new TlsBudget();
  limits = NO_LIMITS;
  countedStatuses = USUAL_STATUSES;
  jweLists = jweLists({});
  /** By address. Each is opened by its first line. */
  readonly outputs = new Map<string, LogOutput>();
  /** In a worker: opens stdout, stderr or an fd by way of the main process. */
  relayLines: ((address: string) => LogOutput) | null = null;
  readonly rings = new Map<string, RingSettings>();
  readonly processVariables: Variables = new Map();
  readonly patternSets = new Map<string, PatternSet>();
  readonly secrets = new Secrets();
  readonly userLists = new Map<string, UserList>();
  readonly tables = new Map<string, Table>();
  /** Told when a table has come or been updated, and with undefined when it has gone. */
  readonly tableWatchers: ((name: string, table: Table | undefined) => void)[] = [];
  tracing: TracingPlan | null = null;
  /** Counts the updates that have changed something. */
  configVersion = 0;
  /** By the name of their listener, the internal binds. Each takes a connection that another has had. */
  readonly entrances = new Map<string, (from: Session) => void>();
  readonly services = new Map<string, Service>();
  /** They take part in every stream of each listener that is applied after they are added. */
  readonly filters: Filter[] = [];
  private readonly parts = new Map<string, Part>();
  readonly clusters = new Map<string, Cluster>();
  readonly formerClusters = new Map<string, FormerCluster>();
  /** The one that new streams join. */
  cohort = new Cohort();
  readonly listeners = new Map<string, { readonly listener: Listener }>();

  /** A cluster in force, or one that has been deleted since the stream with this id began. */
  clusterFor(streamId: number, name: string): Cluster | undefined {
    const cluster = this.clusters.get(name);
    if (cluster !== undefined) return cluster;
    const former = this.formerClusters.get(name);
    return former !== undefined && streamId < former.before ? former.cluster : undefined;
  }

  /** What a kind of filter keeps for the whole engine, through updates. */
  part<T extends Part>(key: string, make: () => T): T {
    if (!this.parts.has(key)) this.parts.set(key, make());
    return this.parts.get(key) as T;
  }

  shrinkParts(): void {
    for (const part of this.parts.values()) part.shrink?.();
  }

  async flushParts(): Promise<void> {
    await Promise.all([...this.parts.values()].map(async (part) => part.flush?.()));
  }

  closeParts(): void {
    for (const part of this.parts.values()) part.close?.();
    this.parts.clear();
  }
}

export class Listener {
  readonly counters = new Counters();
  /** By the name of each route that has one. */
  readonly routeCounters = new Map<string, Counters>();
  readonly gate = new Gate();
  /** How many times its log has written. */
  logged = 0;
  lastError: ProtocolError | null = null;

  constructor(
    readonly name: string,
    public settings: ListenerSettings,
    readonly shared: Shared,
    readonly diagnostics: Diagnostics,
  ) {}
}
