// Takes a server out for a while when its real traffic fails.
import type { Timer } from '../base/clock.js';
import type { Cluster } from './cluster.js';
import { findOutliers, type SweepSettings, type Tally } from './outlier-rates.js';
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
  readonly alwaysOne: boolean;
  /** Each is from 0 to 1. */
  readonly consecutiveChance: number;
  readonly gatewayChance: number;
  readonly localChance: number;
  readonly jitter: number;
  readonly checkRestores: boolean;
  readonly sweep: SweepSettings | null;
}

interface Record extends Tally {
  streak: number;
  gatewayStreak: number;
  localStreak: number;
  since: number;
  /** How often it has been ejected. One is forgotten for each ejection time that it then serves. */
  ejections: number;
  returnedAt: number;
  /** It ends the present ejection, unless a sweep does. */
  timer: Timer | null;
}

const NO_TALLY: Tally = { attempts: 0, failures: 0, localAttempts: 0, localFailures: 0 };
const CLEAN = { streak: 0, gatewayStreak: 0, localStreak: 0, ...NO_TALLY };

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

const ROWS = {
  streak: 'failures in a row',
  gatewayStreak: 'gateway failures in a row',
  localStreak: 'attempts in a row got no response',
};

/** A row that is long enough starts again. Returns why that ejects its server, or null. */
function endRow(
  record: Record,
  row: keyof typeof ROWS,
  most: number,
  chance: number,
): string | null {
  const length = record[row];
  if (length < most) return null;
  record[row] = 0;
  return Math.random() < chance ? `${length} ${ROWS[row]}` : null;
}

export class Outliers {
  readonly ejected = new Set<Server>();
  /** Ejections so far. */
  total = 0;
  private readonly records = new WeakMap<Server, Record>();
  /** A sweep is due. None is while there is nothing to count or forget. */
  private sweeping = false;

  constructor(private readonly cluster: Cluster) {}

  observe(server: Server, outcome: Outcome, settings: OutlierSettings): void {
    const record = this.recordOf(server);
    this.awaitSweep(settings);
    const reason = this.judge(record, outcome, settings);
    if (reason !== null) this.eject(server, record, settings, reason);
  }

  /** Ends a server's ejection, if it has one. */
  restore(server: Server): void {
    if (!this.ejected.delete(server)) return;
    // Attempts that were under way at its ejection have gone on counting against it.
    const record = Object.assign(this.recordOf(server), CLEAN);
    record.timer?.cancel();
    server.setDown(Down.Ejected, false, 'its ejection is over');
  }

  private recordOf(server: Server): Record {
    let record = this.records.get(server);
    if (record !== undefined) return record;
    const { now } = this.cluster.driver.clock;
    record = { ...CLEAN, since: now, ejections: 0, returnedAt: now, timer: null };
    this.records.set(server, record);
    return record;
  }

  /** Counts the outcome. Returns why its server should be ejected, or null. */
  private judge(record: Record, outcome: Outcome, settings: OutlierSettings): string | null {
    const { localFailures, anyServerError } = settings;
    if (outcome.connected) {
      record.localStreak = 0;
      record.localAttempts++;
    }
    if (outcome.status === 0 && localFailures !== null) {
      record.localAttempts++;
      record.localFailures++;
      record.localStreak++;
      return endRow(record, 'localStreak', localFailures, settings.localChance);
    }
    const status = GRPC_STATUSES.get(outcome.grpcCode) ?? outcome.status;
    const atGateway = isGatewayFailure(status);
    const failed = atGateway || (anyServerError && status >= 500 && status < 600);
    const { now } = this.cluster.driver.clock;
    if (settings.sweep === null && now - record.since >= settings.interval)
      Object.assign(record, NO_TALLY, { since: now });
    record.attempts++;
    record.streak = failed ? record.streak + 1 : 0;
    record.gatewayStreak = atGateway ? record.gatewayStreak + 1 : 0;
    if (!failed) return null;
    record.failures++;
    const row =
      endRow(record, 'streak', settings.consecutiveFailures, settings.consecutiveChance) ??
      endRow(record, 'gatewayStreak', settings.gatewayFailures, settings.gatewayChance);
    if (row !== null) return row;
    const { attempts, failures } = record;
    const often = attempts >= settings.minAttempts && failures >= attempts * settings.failureShare;
    return often ? `${failures} of ${attempts} attempts failed` : null;
  }

  private mayEject(server: Server, settings: OutlierSettings): boolean {
    const { cluster, ejected } = this;
    // A panic sends streams to servers that are down for other reasons.
    const getsStreams =
      server.usable || (cluster.settings.balance.panicShare > 0 && !server.retired);
    if (!getsStreams || ejected.has(server)) return false;
    if (ejected.size === 0 && settings.alwaysOne) return true;
    return (ejected.size + 1) / cluster.servers.size <= settings.maxShare;
  }

  private eject(server: Server, record: Record, settings: OutlierSettings, reason: string): void {
    if (!this.mayEject(server, settings)) return;
    const { clock } = this.cluster.driver;
    const { ejection, maxEjection, sweep } = settings;
    const forgiven = sweep === null ? Math.floor((clock.now - record.returnedAt) / ejection) : 0;
    const count = Math.max(0, record.ejections - forgiven) + 1;
    const ejections = sweep === null ? count : Math.min(count, Math.ceil(maxEjection / ejection));
    const jitter = Math.round(Math.random() * settings.jitter);
    const time = Math.min(ejection * ejections, maxEjection) + jitter;
    Object.assign(record, CLEAN, { ejections, returnedAt: clock.now + time });
    this.total++;
    this.ejected.add(server);
    if (sweep === null) record.timer = clock.after(time, () => this.restore(server));
    server.setDown(Down.Ejected, true, `ejected for ${time / 1000} s, as ${reason}`);
  }

  /** Sweeps fall on the multiples of the interval since the cluster was made. */
  private awaitSweep({ sweep, interval }: OutlierSettings): void {
    if (this.sweeping || sweep === null) return;
    const { driver, createdAt } = this.cluster;
    this.sweeping = true;
    driver.clock.after(interval - ((driver.clock.now - createdAt) % interval), () => this.sweep());
  }

  private sweep(): void {
    const { cluster, ejected } = this;
    const settings = cluster.settings.outliers;
    const { clock } = cluster.driver;
    this.sweeping = false;
    if (!settings?.sweep) {
      // Its settings have changed, and nothing else would end these ejections.
      for (const server of ejected) this.restore(server);
      return;
    }
    const tallies = new Map<Server, Record>();
    for (const server of cluster.servers.values()) {
      const record = this.records.get(server);
      if (record === undefined) continue;
      if (!ejected.has(server)) tallies.set(server, record);
      else if (clock.now >= record.returnedAt) this.restore(server);
      if (record.ejections > 0) this.awaitSweep(settings);
    }
    const isSplit = settings.localFailures !== null;
    for (const [server, reason] of findOutliers(tallies, settings.sweep, isSplit))
      this.eject(server, this.recordOf(server), settings, reason);
    for (const [server, record] of tallies) {
      Object.assign(record, NO_TALLY);
      if (ejected.has(server)) this.awaitSweep(settings);
      else record.ejections = Math.max(0, record.ejections - 1);
    }
  }
}
