// Keeps what updates have taken out of force, for the streams that began before them.
import type { Clock, Timer } from '../base/clock.js';
import type { Need, ResourceKey } from '../model/resource.js';
import { Cohort } from '../stream/cohort.js';
import type { FormerCluster, Shared } from '../stream/listener.js';
import type { Cluster } from '../upstream/cluster.js';
import type { User } from './kinds/registry.js';

/** A stream with no timeout might otherwise keep all that is ever removed. */
const LONGEST_KEEP = 15 * 60_000;

/** It goes when its cohort, and every earlier one, is empty. */
interface Batch {
  readonly cohort: Cohort;
  readonly timer: Timer;
  readonly users: User[];
  readonly clusters: FormerCluster[];
  expired: boolean;
}

export class Leftovers {
  /** Oldest first. */
  private readonly batches: Batch[] = [];

  constructor(
    private readonly shared: Shared,
    private readonly clock: Clock,
    /** Is told that there are fewer `users`. */
    private readonly onRelease: () => void,
  ) {}

  /** A version of a resource is replaced or deleted. What it names stays, though it can refuse no new version of that. */
  keepNeeds({ kind, name }: ResourceKey, needs: readonly Need[] = []): void {
    if (needs.length === 0) return;
    this.currentBatch()?.users.push({
      kind,
      name,
      needs: needs.map((need) => ({ kind: need.kind, name: need.name, field: need.field })),
    });
  }

  keepCluster(cluster: Cluster): void {
    const batch = this.currentBatch();
    if (batch === undefined) return;
    const former = { cluster, before: this.shared.streams };
    batch.clusters.push(former);
    this.shared.formerClusters.set(cluster.name, former);
  }

  *users(): Generator<User> {
    for (const { users } of this.batches) yield* users;
  }

  close(): void {
    for (const { timer } of this.batches.splice(0)) timer.cancel();
  }

  /** Undefined if no stream could use what is removed now. */
  private currentBatch(): Batch | undefined {
    const { shared, batches } = this;
    const { cohort } = shared;
    if (cohort.streams === 0) return batches.at(-1);
    shared.cohort = new Cohort();
    cohort.onEmpty = () => this.release();
    const timer = this.clock.after(LONGEST_KEEP, () => {
      batch.expired = true;
      this.release();
    });
    const batch: Batch = { cohort, timer, users: [], clusters: [], expired: false };
    batches.push(batch);
    return batch;
  }

  private release(): void {
    const { batches } = this;
    const { formerClusters } = this.shared;
    const needed = batches.findIndex(({ cohort, expired }) => cohort.streams > 0 && !expired);
    const gone = batches.splice(0, needed < 0 ? batches.length : needed);
    for (const { timer, clusters } of gone) {
      timer.cancel();
      for (const former of clusters) {
        const { name } = former.cluster;
        if (formerClusters.get(name) === former) formerClusters.delete(name);
      }
    }
    if (gone.some(({ users }) => users.length > 0)) this.onRelease();
  }
}
