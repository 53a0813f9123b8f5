// Takes a server out for a while when its real traffic fails.
import type { Cluster } from './cluster.js';
import { Down, type Server } from './server.js';

export interface OutlierSettings {
  /** Infinity turns a test off. */
  readonly consecutiveFailures: number;
  readonly gatewayFailures: number;
  /** Null unless attempts with no response are counted apart. */
  readonly localFailures: number | null;
  readonly failureShare: number;
  readonly countsGrpcCodes: boolean;
  readonly countsDeadlines: boolean;
  readonly keepsOut: boolean;
  readonly anyServerError: boolean;
  readonly minAttempts: number;
  readonly interval: number;
  readonly ejection: number;
  readonly maxEjection: number;
  readonly maxShare: number;
}

interface Record {
  streak: number;
  gatewayStreak: number;
  localStreak: number;
  attempts: number;
  failures: number;
  since: number;
  /** How often it has been ejected. One is forgotten for each ejection time that it then serves. */
  ejections: number;
  returnedAt: number;
}

const CLEAN = { streak: 0, gatewayStreak: 0, localStreak: 0, attempts: 0, failures: 0 };

/** The gRPC codes that stand for a server's error. */
const GRPC_STATUSES = new Map([
  [2, 500],
  [4, 504],
  [12, 501],
  [13, 500],
  [14, 503],
  [15, 500],
]);

/** What an attempt has come to. */
export interface Outcome {
  /** 0 if the server failed to give one, and -1 for a TCP session. */
  readonly status: number;
  /** -1 unless the response's head has one. */
  readonly grpcCode: number;
  readonly connected: boolean;
}

function isGatewayFailure(status: number): boolean {
  return status === 0 || (status >= 502 && status <= 504);
}

export class Outliers {
  readonly ejected = new Set<Server>();
  /** Ejections so far. */
  total = 0;
  private readonly records = new WeakMap<Server, Record>();

  constructor(private readonly cluster: Cluster) {}

  observe(server: Server, outcome: Outcome, settings: OutlierSettings): void {
    const record = this.recordOf(server);
    const reason = this.judge(record, outcome, settings);
    if (reason !== null) this.eject(server, record, settings, reason);
  }

  /** Ends a server's ejection, if it has one. */
  restore(server: Server): void {
    if (!this.ejected.delete(server)) return;
    // Attempts that were under way at its ejection have gone on counting against it.
    Object.assign(this.recordOf(server), CLEAN);
    server.setDown(Down.Ejected, false, 'its ejection is over');
  }

  private recordOf(server: Server): Record {
    let record = this.records.get(server);
    if (record !== undefined) return record;
    const { now } = this.cluster.driver.clock;
    record = { ...CLEAN, since: now, ejections: 0, returnedAt: now };
    this.records.set(server, record);
    return record;
  }

  /** Counts the outcome. Returns why its server should be ejected, or null. */
  private judge(record: Record, outcome: Outcome, settings: OutlierSettings): string | null {
    const { localFailures, anyServerError } = settings;
    if (outcome.connected) record.localStreak = 0;
    if (outcome.status === 0 && localFailures !== null) {
      record.localStreak++;
      if (record.localStreak < localFailures) return null;
      return `${record.localStreak} attempts in a row got no response`;
    }
    const status = GRPC_STATUSES.get(outcome.grpcCode) ?? outcome.status;
    const atGateway = isGatewayFailure(status);
    const failed = atGateway || (anyServerError && status >= 500 && status < 600);
    const { now } = this.cluster.driver.clock;
    if (now - record.since >= settings.interval)
      Object.assign(record, { attempts: 0, failures: 0, since: now });
    record.attempts++;
    record.streak = failed ? record.streak + 1 : 0;
    record.gatewayStreak = atGateway ? record.gatewayStreak + 1 : 0;
    if (!failed) return null;
    record.failures++;
    const { streak, gatewayStreak, attempts, failures } = record;
    if (streak >= settings.consecutiveFailures) return `${streak} failures in a row`;
    if (gatewayStreak >= settings.gatewayFailures)
      return `${gatewayStreak} gateway failures in a row`;
    const often = attempts >= settings.minAttempts && failures >= attempts * settings.failureShare;
    return often ? `${failures} of ${attempts} attempts failed` : null;
  }

  private eject(server: Server, record: Record, settings: OutlierSettings, reason: string): void {
    const { cluster, ejected } = this;
    const { clock } = cluster.driver;
    if (!server.usable || ejected.size + 1 > cluster.servers.size * settings.maxShare) return;
    const forgiven = Math.floor((clock.now - record.returnedAt) / settings.ejection);
    const ejections = Math.max(0, record.ejections - forgiven) + 1;
    const time = Math.min(settings.ejection * ejections, settings.maxEjection);
    Object.assign(record, CLEAN, { ejections, returnedAt: clock.now + time });
    this.total++;
    ejected.add(server);
    clock.after(time, () => this.restore(server));
    server.setDown(Down.Ejected, true, `ejected for ${time / 1000} s, as ${reason}`);
  }
}
