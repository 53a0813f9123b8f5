// Takes a server out for a while when its real traffic fails.
import type { Cluster } from './cluster.js';
import { Down, type Server } from './server.js';

export interface OutlierSettings {
  /** Infinity turns a test off. */
  readonly consecutiveFailures: number;
  readonly failureShare: number;
  readonly anyServerError: boolean;
  readonly minAttempts: number;
  readonly interval: number;
  readonly ejection: number;
  readonly maxEjection: number;
  readonly maxShare: number;
}

interface Record {
  streak: number;
  attempts: number;
  failures: number;
  since: number;
  /** How often it has been ejected. One is forgotten for each ejection time that it then serves. */
  ejections: number;
  returnedAt: number;
}

export class Outliers {
  readonly ejected = new Set<Server>();
  /** Ejections so far. */
  total = 0;
  private readonly records = new WeakMap<Server, Record>();

  constructor(private readonly cluster: Cluster) {}

  /** `status` is 0 if the server failed to give one. */
  observe(server: Server, status: number, settings: OutlierSettings): void {
    const { now } = this.cluster.driver.clock;
    const failed =
      status === 0 ||
      (settings.anyServerError ? status >= 500 && status < 600 : status >= 502 && status <= 504);
    let record = this.records.get(server);
    if (record === undefined)
      this.records.set(
        server,
        (record = {
          streak: 0,
          attempts: 0,
          failures: 0,
          since: now,
          ejections: 0,
          returnedAt: now,
        }),
      );
    if (now - record.since >= settings.interval)
      Object.assign(record, { attempts: 0, failures: 0, since: now });
    record.attempts++;
    record.streak = failed ? record.streak + 1 : 0;
    if (!failed) return;
    const often =
      ++record.failures >= record.attempts * settings.failureShare &&
      record.attempts >= settings.minAttempts;
    if (record.streak >= settings.consecutiveFailures)
      this.eject(server, record, settings, `${record.streak} failures in a row`);
    else if (often)
      this.eject(
        server,
        record,
        settings,
        `${record.failures} of ${record.attempts} attempts failed`,
      );
  }

  /** Ends a server's ejection, if it has one. */
  restore(server: Server): void {
    if (this.ejected.delete(server)) server.setDown(Down.Ejected, false, 'its ejection is over');
  }

  private eject(server: Server, record: Record, settings: OutlierSettings, reason: string): void {
    const { cluster, ejected } = this;
    const { clock } = cluster.driver;
    if (!server.usable || ejected.size + 1 > cluster.servers.size * settings.maxShare) return;
    const forgiven = Math.floor((clock.now - record.returnedAt) / settings.ejection);
    const ejections = Math.max(0, record.ejections - forgiven) + 1;
    const time = Math.min(settings.ejection * ejections, settings.maxEjection);
    Object.assign(record, {
      streak: 0,
      attempts: 0,
      failures: 0,
      ejections,
      returnedAt: clock.now + time,
    });
    this.total++;
    ejected.add(server);
    clock.after(time, () => this.restore(server));
    server.setDown(Down.Ejected, true, `ejected for ${time / 1000} s, as ${reason}`);
  }
}
