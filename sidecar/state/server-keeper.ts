// Keeps servers' state in the state folder, and carries it over a restart.
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { writeSealed } from '../base/sealed-file.js';
import { streamSealed } from '../base/sealed-stream.js';
import { fullName } from '../runtime/edits.js';
import type { Engine } from '../runtime/engine.js';
import type { Server } from '../upstream/server.js';
import { recall, recordOf, type ServerRecord } from './server-records.js';
import { Restorer } from './server-restorer.js';

const FORMAT = 1;
const SAVE_EVERY = 10_000;
/** How long after the start a record waits for its server. */
const PATIENCE = 3_600_000;
const SERVERS_PER_TURN = 500;

async function readRecords(file: string, { diagnostics }: Engine): Promise<ServerRecord[]> {
  try {
    const parsed: ServerRecord[] = [];
    for await (const lines of streamSealed(file, FORMAT, "a file of servers' state"))
      parsed.push(...lines.map((line) => JSON.parse(line)));
    // The first line is the header.
    return parsed.slice(1);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT')
      diagnostics.warn('state', `${file} is passed over: ${messageOf(error)}`);
    return [];
  }
}

function linesOf(records: Iterable<ServerRecord>): string {
  return [...records].map((record) => `${JSON.stringify(record)}\n`).join('');
}

export class StateKeeper {
  private readonly startedAt: number;
  private timer: Timer | null = null;
  private saving = Promise.resolve();
  /** What the file holds, so that an idle sidecar writes nothing. */
  private written: readonly string[] | null = null;
  private failing = false;
  private closing = false;

  private constructor(
    private readonly engine: Engine,
    private readonly file: string,
    private readonly pending: Map<string, ServerRecord>,
  ) {
    this.startedAt = engine.clock.now;
    this.schedule();
  }

  /** Before the engine has any server. */
  static async start(engine: Engine, folder: string): Promise<StateKeeper> {
    const file = join(folder, 'servers.jsonl');
    const records = await readRecords(file, engine);
    const byName = new Map(records.map((record) => [record.name, record]));
    return new StateKeeper(engine, file, new Restorer(engine, byName, recall).pending);
  }

  /** Saves before `drain`, which may be cut short and ends with no servers, and their last counts after it. */
  async closeAround(drain: () => Promise<unknown>): Promise<void> {
    if (this.closing) return void (await drain());
    this.closing = true;
    this.timer?.cancel();
    const last = [...this.servers()].flatMap((server) =>
      this.recordsOf(server).map((record) => ({ server, record })),
    );
    const drained = drain();
    const save = (): Promise<void> =>
      this.write([
        linesOf(
          last.map(({ server, record }) => ({ ...record, counters: server.counters?.save() })),
        ),
      ]);
    await this.saving.then(save);
    await drained;
    await save();
  }

  private schedule(): void {
    if (this.closing) return;
    this.timer = this.engine.clock.after(SAVE_EVERY, () => {
      this.saving = this.save().then(() => this.schedule());
    });
  }

  private *servers(): Generator<Server> {
    for (const { servers } of this.engine.clusters.running.values()) yield* servers.values();
  }

  private recordsOf(server: Server): ServerRecord[] {
    const stored = this.engine.store.get('server', fullName(server));
    const record = stored && recordOf(server, stored);
    return record ? [record] : [];
  }

  private async save(): Promise<void> {
    if (this.engine.clock.now - this.startedAt > PATIENCE) this.pending.clear();
    const chunks: string[] = [];
    let slice: Server[] = [];
    const addChunk = (): void => {
      chunks.push(linesOf(slice.flatMap((server) => this.recordsOf(server))));
      slice = [];
    };
    for (const server of this.servers()) {
      if (slice.push(server) < SERVERS_PER_TURN) continue;
      addChunk();
      await nextTurn();
    }
    addChunk();
    if (!this.closing) await this.write(chunks);
  }

  private async write(known: readonly string[]): Promise<void> {
    const { file, written, engine } = this;
    const chunks = [linesOf(this.pending.values()), ...known];
    if (written?.length === chunks.length && written.every((one, at) => one === chunks[at])) return;
    try {
      await writeSealed(file, [`${JSON.stringify({ format: FORMAT })}\n`, ...chunks], Infinity);
      this.written = chunks;
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        engine.diagnostics.warn('state', `cannot write ${file}: ${messageOf(error)}`);
      this.failing = true;
    }
  }
}
