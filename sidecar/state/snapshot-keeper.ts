// Decides when the snapshot is written, and what happens to one that cannot be used.
import { rename } from 'node:fs/promises';
import { join } from 'node:path';
import type { Clock, Timer } from '../base/clock.js';
import { messageOf, type Diagnostics } from '../base/diagnostics.js';
import { TooLargeError } from '../base/sealed-file.js';

/** Changes that come together are saved together. */
const GATHER_TIME = 100;
/** However fast changes come, at most one part in this many of the time goes to saving them. */
const REST_FACTOR = 20;
const RETRY_DELAY = 10_000;

export interface SnapshotFile<Snapshot> {
  readonly name: string;
  /** Throws an error that says what is wrong with the file. */
  read(file: string): Promise<Snapshot>;
  write(file: string, snapshot: Snapshot): Promise<void>;
}

export class SnapshotKeeper<
  Snapshot extends { nodeId: string; savedAt: number; entries: readonly unknown[] },
> {
  /** Of the file on disk, in milliseconds since 1970. */
  savedAt: number | null = null;
  private readonly file: string;
  private dirty = false;
  private delay = GATHER_TIME;
  private lastProblem = '';
  private timer: Timer | null = null;
  private writing: Promise<void> | null = null;

  constructor(
    folder: string,
    private readonly form: SnapshotFile<Snapshot>,
    private readonly capture: () => Promise<Snapshot>,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {
    this.file = join(folder, form.name);
  }

  get ageSeconds(): number | null {
    return this.savedAt === null ? null : Math.max(0, Date.now() - this.savedAt) / 1000;
  }

  async load(nodeId: string): Promise<Snapshot | null> {
    try {
      const snapshot = await this.form.read(this.file);
      if (snapshot.nodeId !== nodeId) throw new Error(`it belongs to node "${snapshot.nodeId}"`);
      this.savedAt = snapshot.savedAt;
      return snapshot;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return null;
      const aside = `${this.file}.unusable-${Date.now()}`;
      const fate = await rename(this.file, aside).then(
        () => `set aside as ${aside}`,
        () => 'left in place',
      );
      this.diagnostics.warn(
        'snapshot',
        `${this.file} is not used, and is ${fate}: ${messageOf(error)}`,
      );
      return null;
    }
  }

  markChanged(): void {
    this.dirty = true;
    if (this.timer !== null || this.writing !== null) return;
    this.timer = this.clock.after(this.delay, () => void this.flush());
  }

  /** Writes what has changed, now. */
  async flush(): Promise<void> {
    while (this.writing !== null) await this.writing;
    this.timer?.cancel();
    this.timer = null;
    if (this.dirty) await (this.writing = this.write());
  }

  private async write(): Promise<void> {
    const startedAt = this.clock.tick();
    this.dirty = false;
    try {
      const snapshot = await this.capture();
      await this.form.write(this.file, snapshot);
      this.savedAt = snapshot.savedAt;
      this.lastProblem = '';
      this.delay = Math.min(
        Math.max(GATHER_TIME, (this.clock.tick() - startedAt) * REST_FACTOR),
        RETRY_DELAY,
      );
      this.diagnostics.debug('snapshot', `saved ${snapshot.entries.length} resources`);
    } catch (error) {
      const problem = `cannot write ${this.file}: ${messageOf(error)}`;
      if (problem !== this.lastProblem) this.diagnostics.warn('snapshot', problem);
      this.lastProblem = problem;
      if (!(error instanceof TooLargeError)) this.dirty = true;
      this.delay = RETRY_DELAY;
    }
    this.writing = null;
    if (this.dirty) this.markChanged();
  }
}
