// What the status page polls. Its script is checked against these types too.

/** The part of a list that is shown. */
export interface Some<T> {
  readonly items: readonly T[];
  readonly total: number;
}

/** Totals since the start; the page works rates out from two of them. */
export interface Traffic {
  readonly streams: number;
  readonly active: number;
  readonly serverErrors: number;
  readonly durations: readonly number[];
  readonly failures: Readonly<Record<string, number>>;
}

export interface RouteStatus {
  /** -1 stands for the listener's default cluster. */
  readonly index: number;
  readonly name: string;
  readonly match: string;
  /** None if a format chooses the cluster. */
  readonly targets: readonly { readonly cluster: string; readonly share: number }[];
  /** Only a route with a name is counted. */
  readonly traffic: Traffic | null;
}

export interface ListenerStatus {
  readonly name: string;
  readonly mode: string;
  readonly addresses: readonly string[];
  readonly filters: readonly string[];
  readonly traffic: Traffic;
  readonly routes: Some<RouteStatus>;
}

export interface ServerStatus {
  readonly name: string;
  readonly address: string;
  readonly status: string;
  /** Why it is down, and what its last check found. */
  readonly health: string;
  readonly weight: number;
  readonly traffic: Traffic;
}

export interface ClusterStatus {
  readonly name: string;
  readonly usable: number;
  readonly size: number;
  readonly queued: number;
  readonly traffic: Traffic;
  readonly servers: Some<ServerStatus>;
}

export interface UpdateStatus {
  readonly version: number;
  readonly time: number;
  readonly took: number;
  readonly source: string;
  readonly changed: number;
  readonly rejections: Some<string>;
}

export interface ConfigStatus {
  readonly version: number;
  readonly control: {
    readonly connected: boolean;
    readonly servingFrom: string;
    readonly snapshotAgeSeconds: number | null;
    readonly versions: Readonly<Record<string, string>>;
  } | null;
  readonly rejections: Some<string>;
  readonly waiting: Some<string>;
  readonly updates: readonly UpdateStatus[];
}

export interface TableStatus {
  readonly name: string;
  readonly entries: number;
  readonly size: number;
  readonly evictions: number;
  readonly refusals: number;
}

export interface PeerStatus {
  readonly name: string;
  readonly connected: boolean;
  readonly sent: number;
  readonly received: number;
}

export interface TraceSummary {
  /** The id of its first span: one trace may pass through a sidecar twice. */
  readonly span: string;
  /** Empty if it went to none. */
  readonly cluster: string;
  readonly name: string;
  readonly time: number;
  readonly duration: number;
  readonly status: string;
  readonly failed: boolean;
}

export interface Status {
  readonly nodeId: string;
  readonly io: string;
  readonly whyNotReady: string | null;
  /** Milliseconds since the process began. */
  readonly uptime: number;
  /** The upper bounds of the buckets in `Traffic.durations`. */
  readonly bounds: readonly number[];
  /** Of all listeners, shown or not. */
  readonly traffic: Traffic;
  readonly servers: { readonly usable: number; readonly total: number };
  readonly listeners: Some<ListenerStatus>;
  readonly clusters: Some<ClusterStatus>;
  readonly config: ConfigStatus;
  readonly tables: Some<TableStatus>;
  readonly peers: Some<PeerStatus>;
  /** Null when tracing is off. */
  readonly traces: readonly TraceSummary[] | null;
}
