// Keeps stick tables in the state folder, a file for each, and carries them over a restart.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import type { Engine } from '../runtime/engine.js';
import type { Table } from '../tables/table.js';
import type * as TableFile from './table-file.js';

const SAVE_EVERY = 10_000;
/** A large table waits this many milliseconds for each entry, which keeps saving a small part of the CPU. */
const WAIT_PER_ENTRY = 0.1;
/** How long after the start a file waits for its table. */
const PATIENCE = 3_600_000;
const ROWS_PER_TURN = 20_000;
const OWN_FILE = /-[\da-f]{16}\.jsonl(\.tmp)?$/;

interface Kept {
  readonly table: Table;
  /** The fingerprint of what the file holds. */
  saved: string | null;
  timer: Timer | null;
  failing: boolean;
}

/** A name may be long, or have any character, so it is the hash that tells files apart. */
function fileName(table: string): string {
  const hash = createHash('sha256').update(table).digest('hex').slice(0, 16);
  return `${table.replace(/\W/g, '_').slice(0, 64)}-${hash}.jsonl`;
}

/** Changes when an entry does, at no cost to requests. Null while one is held, and so may change unseen. */
async function fingerprintOf(table: Table): Promise<string | null> {
  const { count, settings } = table;
  let times = 0;
  let seen = 0;
  for (const row of table.rows()) {
    if (table.holdsOf(row) > 0) return null;
    times = (times + table.writtenAt(row)) % 2 ** 32;
    if (++seen % ROWS_PER_TURN === 0) await nextTurn();
  }
  return JSON.stringify([count, times, settings]);
}

export class TableKeeper {
  /** The names of the tables whose entries are still being read. */
  readonly loading = new Set<string>();
  private readonly folder: string;
  private readonly kept = new Map<string, Kept>();
  /** One thing at a time is done to a table's file, so that a save never overtakes the load. */
  private readonly queues = new Map<string, Promise<void>>();
  private readonly cleanUp: Timer;
  private closing = false;

  /** Before the engine has any table. */
  constructor(
    private readonly engine: Engine,
    stateFolder: string,
  ) {
    this.folder = join(stateFolder, 'tables');
    engine.shared.tableWatchers.push((name, table) => this.onTable(name, table));
    this.cleanUp = engine.clock.after(PATIENCE, () =>
      this.enqueue('', () => this.removeUnclaimed()),
    );
  }

  /** Resolves when no file is being read or written. */
  async settled(): Promise<void> {
    while (this.queues.size > 0) await Promise.all(this.queues.values());
  }

  /** Saves as `drain` begins, since it may be cut short, and again after it. */
  async closeAround(drain: () => Promise<unknown>): Promise<void> {
    this.closing = true;
    this.cleanUp.cancel();
    const saveAll = (): void => {
      for (const [name, kept] of this.kept) {
        kept.timer?.cancel();
        this.enqueue(name, () => this.save(kept));
      }
    };
    saveAll();
    await drain();
    saveAll();
    await this.settled();
  }

  private get files(): typeof TableFile {
    return loadPart(() => import('./table-file.js'));
  }

  private pathOf(name: string): string {
    return join(this.folder, fileName(name));
  }

  private onTable(name: string, table: Table | undefined): void {
    if (this.closing) return;
    if (table === undefined) {
      this.kept.get(name)?.timer?.cancel();
      this.kept.delete(name);
      this.enqueue(name, () => rm(this.pathOf(name), { force: true }));
    } else if (!this.kept.has(name)) {
      const kept: Kept = { table, saved: null, timer: null, failing: false };
      this.kept.set(name, kept);
      this.loading.add(name);
      this.enqueue(name, () => this.load(kept));
    }
  }

  private enqueue(name: string, job: () => Promise<void>): void {
    const done: Promise<void> = (this.queues.get(name) ?? Promise.resolve())
      .then(job)
      .catch((error) => this.engine.diagnostics.warn('state', messageOf(error)))
      .then(() => {
        if (this.queues.get(name) === done) this.queues.delete(name);
      });
    this.queues.set(name, done);
  }

  private schedule(kept: Kept): void {
    const { name, count } = kept.table;
    if (this.closing || this.kept.get(name) !== kept) return;
    kept.timer = this.engine.clock.after(Math.max(SAVE_EVERY, count * WAIT_PER_ENTRY), () =>
      this.enqueue(name, () => this.save(kept)),
    );
  }

  /** The file is moved, so that no route that later stands in the same place takes it again. */
  private async adoptFormerFile({ name, settings }: Table): Promise<void> {
    const { formerName } = settings;
    if (formerName === undefined || this.kept.has(formerName)) return;
    if (!existsSync(this.pathOf(name))) await rename(this.pathOf(formerName), this.pathOf(name));
  }

  private async load(kept: Kept): Promise<void> {
    const { table } = kept;
    const file = this.pathOf(table.name);
    try {
      await this.adoptFormerFile(table);
      await this.files.loadTable(table, file);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT')
        this.engine.diagnostics.warn('state', `${file} is passed over: ${messageOf(error)}`);
    }
    this.loading.delete(table.name);
    this.schedule(kept);
  }

  private async save(kept: Kept): Promise<void> {
    const file = this.pathOf(kept.table.name);
    try {
      const fingerprint = await fingerprintOf(kept.table);
      if (fingerprint === null || fingerprint !== kept.saved)
        await this.files.saveTable(kept.table, file);
      kept.saved = fingerprint;
      kept.failing = false;
    } catch (error) {
      if (!kept.failing)
        this.engine.diagnostics.warn('state', `cannot write ${file}: ${messageOf(error)}`);
      kept.failing = true;
    }
    this.schedule(kept);
  }

  private async removeUnclaimed(): Promise<void> {
    for (const file of await readdir(this.folder).catch(() => [])) {
      const claimed = [...this.kept.keys()].some((name) => file.startsWith(fileName(name)));
      if (OWN_FILE.test(file) && !claimed) await rm(join(this.folder, file), { force: true });
    }
  }
}
