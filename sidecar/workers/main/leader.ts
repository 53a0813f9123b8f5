// The main process's side of --workers: it starts them, keeps them up to date, and replaces and stops them.
import type { SidecarView } from '../../admin/sidecar-view.js';
import { messageOf, type Levels } from '../../base/diagnostics.js';
import { createDriver } from '../../net/create-driver.js';
import type { Driver } from '../../net/driver.js';
import { fullName } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { extensionOptionsOf } from '../../runtime/extension-options.js';
import type { Workers } from '../../runtime/workers.js';
import { LineWriter } from '../../telemetry/logs/line-writer.js';
import { Cluster } from '../../upstream/cluster.js';
import { Server } from '../../upstream/server.js';
import { ACCESS_LOG, type Phase, type WorkerOptions } from '../protocol.js';
import { deliver, RELAYS, remoteOver, type MainEnd } from '../relay.js';
import { Sums } from './ledger.js';
import { Resources, send } from './resources.js';
import { Servers } from './servers.js';
import { Sockets } from './sockets.js';
import { watchTables } from './tables.js';
import { Worker } from './worker.js';

/** Times are in milliseconds. */
const LOOK_EVERY = 1000;
const POLL_IN_DRAIN = 20;
/** A reader then makes do with a worker's last report. */
const GATHER_LIMIT = 1000;
/** How long a worker may overrun its stop, to flush. */
const STOP_GRACE = 1000;
const FIRST_BACK_OFF = 100;
const MAX_BACK_OFF = 5000;
/** One that has lived this long is replaced at once. */
const STABLE_AFTER = 10_000;

export interface WorkersOptions extends WorkerOptions {
  readonly count: number;
}

type Sidecar = SidecarView & { readonly accessLog: LineWriter | null };

export class Leader implements Workers {
  restarts = 0;
  /** Resolves when every worker serves, and rejects if one ends before that. */
  readonly started: Promise<unknown>;
  private readonly engine: Engine;
  private readonly workers = new Set<Worker>();
  private readonly sums = new Sums();
  private readonly resources: Resources;
  private readonly servers: Servers;
  private readonly sockets: Sockets;
  /** By dialect. */
  private readonly relays = new Map<string, MainEnd<object, object>>();
  private phase: Phase = 'serving';
  private stopped = false;

  private constructor(
    private readonly sidecar: Sidecar,
    private readonly options: WorkersOptions,
    native: Driver,
  ) {
    const { engine } = sidecar;
    this.engine = engine;
    const { shared } = engine;
    engine.workers = this;
    shared.outputs.set('workers', this.sums.lines);
    this.resources = new Resources(engine);
    this.servers = new Servers(shared, (news) => {
      for (const { channel } of this.joined) channel.tell('servers', news);
    });
    this.sockets = new Sockets(native, options.count, {
      socketOpened: (key) =>
        this.joined.forEach(({ channel }) => channel.tell('socketOpened', key)),
      socketClosed: (key) =>
        Promise.allSettled(this.joined.map(({ channel }) => channel.call('socketClosed', key))),
    });
    engine.listeners.ports.opener = (...call) => this.sockets.open(...call);
    for (const [dialect, relay] of RELAYS) {
      const end = relay.lead(sidecar, () =>
        this.inService.map(({ number, channel }) => ({ number, ...remoteOver(channel, dialect) })),
      );
      this.relays.set(dialect, end);
    }
    watchTables(shared, () => this.joined.map(({ feeds }) => feeds));
    // One that is stuck would not notice that its channel has closed.
    process.on('exit', () =>
      this.workers.forEach((worker) => worker.kill('the sidecar has stopped')),
    );
    this.every(LOOK_EVERY, (worker) => worker.look());
    const numbers = Array.from({ length: options.count }, (_, slot) => slot + 1);
    this.started = Promise.all(numbers.map((number) => this.startWorker(number)));
    // It is awaited once the configuration has been read.
    this.started.catch(() => {});
  }

  /** Call it before anything is applied. */
  static async create(sidecar: Sidecar, options: WorkersOptions): Promise<Leader> {
    const { driver, clock, diagnostics } = sidecar.engine;
    const native =
      driver.name === 'native' ? driver : await createDriver('native', clock, diagnostics);
    return new Leader(sidecar, options, native);
  }

  get serving(): number {
    return this.inService.length;
  }

  get cpuSeconds(): number {
    return this.sums.cpuSeconds;
  }

  get residentBytes(): number {
    return this.joined.reduce((sum, { ledger }) => sum + ledger.residentBytes, 0);
  }

  whyNotReady(): string | null {
    const { count } = this.options;
    return this.serving < count ? `${this.serving} of ${count} workers are serving` : null;
  }

  async forward(): Promise<void> {
    const { shared, diagnostics } = this.engine;
    const change = this.resources.takeChange();
    this.servers.flush();
    if (this.stopped || change.put.length + change.remove.length === 0) return;
    await Promise.all(
      this.inService.map(async (worker) => {
        try {
          for (const refusal of await send(worker.channel, change, shared.configVersion + 1))
            diagnostics.error('workers', `worker ${worker.number} has refused ${refusal}`);
        } catch (error) {
          worker.kill(`it has missed an update: ${messageOf(error)}`);
        }
      }),
    );
  }

  async gather(): Promise<void> {
    await this.within(GATHER_LIMIT, Promise.all(this.inService.map((one) => one.collect(true))));
  }

  endStreams(doomed: ReadonlySet<Server | Cluster>): void {
    const servers = [...doomed].filter((one) => one instanceof Server).map(fullName);
    const clusters = [...doomed].filter((one) => one instanceof Cluster).map(({ name }) => name);
    // A stream that is retried must not come back to the same server.
    this.servers.flush();
    for (const { channel } of this.joined) channel.tell('endStreams', servers, clusters);
  }

  announceStop(): void {
    this.enter('stopping');
  }

  /** From here on the engine's counters are fresh enough for a drain to go by them. */
  async closeInbound(): Promise<void> {
    this.enter('draining');
    this.every(POLL_IN_DRAIN, (worker) => {
      worker.channel.tell('enter', 'draining');
      worker.poll();
    });
    await this.gather();
  }

  /** Gives the streams that are left `timeout`, and takes the last reports. */
  async stop(timeout: number): Promise<void> {
    this.stopped = true;
    await this.engine.listeners.close();
    // A worker that stops forgets its servers, and their counters with them.
    await this.gather();
    const stops = this.inService.map(async ({ channel, ledger }) =>
      ledger.enter(await channel.call('stop', timeout)),
    );
    await this.within(timeout + STOP_GRACE, Promise.allSettled(stops));
    for (const worker of this.workers) worker.kill('the sidecar has stopped');
    await this.within(STOP_GRACE, Promise.all([...this.workers].map(({ ended }) => ended)));
  }

  private get levels(): Levels {
    const { level, partLevels } = this.engine.diagnostics;
    return { level, parts: partLevels };
  }

  private get joined(): Worker[] {
    return [...this.workers].filter(({ state }) => state !== 'starting');
  }

  private get inService(): Worker[] {
    return [...this.workers]
      .filter(({ state }) => state === 'serving')
      .sort((a, b) => a.number - b.number);
  }

  private enter(phase: Phase): void {
    this.phase = phase;
    for (const { channel } of this.joined) channel.tell('enter', phase);
  }

  private every(period: number, visit: (worker: Worker) => void): void {
    this.engine.clock.after(period, () => {
      if (this.stopped) return;
      this.workers.forEach(visit);
      this.every(period, visit);
    });
  }

  private within(limit: number, work: Promise<unknown>): Promise<void> {
    return new Promise((resolve) => {
      const timer = this.engine.clock.after(limit, resolve);
      void work.then(() => timer.cancel()).then(resolve);
    });
  }

  /** Starts a worker, and resolves when it serves. From then on it is replaced whenever it ends. */
  private async startWorker(number: number): Promise<void> {
    const worker = this.spawn(number);
    if (!(await this.join(worker)))
      throw new Error(`worker ${number} did not start: ${await worker.ended}`);
    void this.replaceInTime(worker);
  }

  private async replaceInTime(first: Worker): Promise<void> {
    const { clock, diagnostics } = this.engine;
    const { number } = first;
    for (let worker = first, backOff = 0; ;) {
      const since = clock.tick();
      const how = await worker.ended;
      if (this.stopped) return;
      if (clock.tick() - since >= STABLE_AFTER) backOff = 0;
      diagnostics.error(
        'workers',
        `worker ${number} has ended (${how}); another starts in ${backOff} ms`,
      );
      await new Promise<void>((resolve) => clock.after(backOff, resolve));
      if (this.stopped) return;
      backOff = Math.min(Math.max(2 * backOff, FIRST_BACK_OFF), MAX_BACK_OFF);
      this.restarts++;
      try {
        worker = this.spawn(number);
        await this.join(worker);
      } catch (error) {
        diagnostics.error('workers', `cannot start a process: ${messageOf(error)}`);
      }
    }
  }

  private spawn(number: number): Worker {
    const { engine } = this;
    const worker = new Worker(number, this.sidecar, this.sums, {
      socket: (key) => this.sockets.lend(key, number - 1),
      outcomes: (outcomes) => {
        engine.clock.tick();
        this.servers.observe(outcomes);
      },
      lines: (address, bytes, count) => this.writerOf(address)?.send(bytes, count),
      say: (level, part, message) =>
        engine.diagnostics[level](part, `worker ${number}: ${message}`),
      relay: (call) => deliver(this.relays.get(call.dialect)?.handlers, call),
    });
    this.workers.add(worker);
    void worker.ended.then(() => this.workers.delete(worker));
    return worker;
  }

  /** Gives a new worker all that the others have. If that fails, it ends the worker and returns false. */
  private async join(worker: Worker): Promise<boolean> {
    const { store, diagnostics } = this.engine;
    const { nodeId, io, zone, accessLog, secretFolders, memoryLimit } = this.options;
    const added = extensionOptionsOf(this.options);
    try {
      await worker.channel.call(
        'start',
        { ...added, nodeId, io, zone, accessLog, secretFolders, memoryLimit },
        this.levels,
      );
      await store.inTurn(() => this.catchUp(worker));
    } catch (error) {
      worker.kill(messageOf(error));
      return false;
    }
    diagnostics.info('workers', `worker ${worker.number} is serving, as process ${worker.pid}`);
    return true;
  }

  private async catchUp(worker: Worker): Promise<void> {
    const { channel } = worker;
    const { configVersion } = this.engine.shared;
    const [groundwork, listeners] = this.resources.whole();
    worker.state = 'joining';
    channel.tell('enter', this.phase);
    for (const news of this.servers.all()) channel.tell('servers', news);
    const refusals = await send(channel, groundwork, configVersion);
    await channel.call('levels', this.levels);
    for (const [dialect, end] of this.relays) await end.catchUp(remoteOver(channel, dialect));
    await channel.call('syncTables');
    if (refusals.length === 0) refusals.push(...(await send(channel, listeners, configVersion)));
    if (refusals.length > 0) throw new Error(`it has refused ${refusals[0]}`);
    worker.state = 'serving';
  }

  /** `address` is "stdout", "stderr", "fd:N" or ACCESS_LOG. */
  private writerOf(address: string): LineWriter | null {
    if (address === ACCESS_LOG) return this.sidecar.accessLog;
    const { shared, clock, diagnostics } = this.engine;
    const target = address.startsWith('fd:') ? Number(address.slice(3)) : address;
    if (!shared.outputs.has(address))
      shared.outputs.set(address, new LineWriter(target, clock, diagnostics));
    return shared.outputs.get(address) as LineWriter;
  }
}
