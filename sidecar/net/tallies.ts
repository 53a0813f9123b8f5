// Counts of a whole driver's work, which belong to no listener or cluster.
import { Rate } from '../base/counters.js';

export class Handshakes {
  total = 0;
  resumed = 0;
  readonly rate = new Rate();
  /** Of those that were not resumed. */
  readonly fullRate = new Rate();

  add(resumed: boolean, now: number): void {
    this.total++;
    this.rate.add(now);
    if (resumed) this.resumed++;
    else this.fullRate.add(now);
  }
}

export class Tallies {
  readonly clientHandshakes = new Handshakes();
  readonly serverHandshakes = new Handshakes();
  splicedBytes = 0;
  /** Clients that have had to wait for the limit on the process's connections. */
  heldBack = 0;
  receivedLogs = 0;
}
