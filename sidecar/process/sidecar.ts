// Puts a running sidecar together, loading only the parts that it is asked for, and takes it apart.
import type { AdminServer } from '../admin/port/server.js';
import type { SidecarView } from '../admin/sidecar-view.js';
import { SystemClock } from '../base/clock.js';
import type { Diagnostics } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { pause } from '../base/pause.js';
import type { FileSource } from '../config/file-source.js';
import type { ControlView } from '../discovery/control-view.js';
import { TracingFilter } from '../filters/tracing/filter.js';
import { drainInbound } from '../runtime/drain.js';
import { Engine } from '../runtime/engine.js';
import { ADDED_BLAMERS, extensionOptionsOf } from '../runtime/extension-options.js';
import type { MemoryGuard } from '../runtime/memory/guard.js';
import { whyCold } from '../runtime/warmth.js';
import type { StateKeeper } from '../state/server-keeper.js';
import type { TableKeeper } from '../state/table-keeper.js';
import type { Filter } from '../stream/filter.js';
import type { LogOutput } from '../stream/listener.js';
import type { LineWriter } from '../telemetry/logs/line-writer.js';
import type { Telemetry } from '../telemetry/traces/telemetry.js';
import type { Leader } from '../workers/main/leader.js';
import { DIALECTS, type KeepServer } from './dialect.js';
import { startExports, type Exports } from './exports.js';
import { guardMemory } from './memory.js';
import type { SidecarOptions } from './options.js';

/** How long logs and spans get to leave, after the last stream. */
const FLUSH_LIMIT = 3000;
/** Of the time for a stop, streams leave this share to the flush, up to its limit. */
const FLUSH_SHARE = 0.2;

export class Sidecar implements SidecarView {
  files: FileSource | null = null;
  control: ControlView | null = null;
  memory: MemoryGuard | null = null;
  private keeper: StateKeeper | null = null;
  private tableKeeper: TableKeeper | null = null;
  private exports: Exports | null = null;
  private leader: Leader | null = null;
  private readonly servers: AdminServer[] = [];
  private phase: 'starting' | 'warming' | 'ready' | 'stopping' = 'starting';

  private constructor(
    readonly nodeId: string,
    readonly engine: Engine,
    private readonly tracing: TracingFilter,
    readonly accessLog: LineWriter | null,
    private readonly whyHeldBack: SidecarOptions['whyHeldBack'],
  ) {}

  /** Throws an error that tells the operator what to mend. */
  static async start(options: SidecarOptions, diagnostics: Diagnostics): Promise<Sidecar> {
    const clock = new SystemClock();
    const filters: Filter[] = [];
    let accessLog: LineWriter | null = null;
    if (options.accessLog !== undefined) {
      const { LineWriter } = loadPart(() => import('../telemetry/logs/line-writer.js'));
      const { AccessLog } = loadPart(() => import('../filters/log/json.js'));
      accessLog = new LineWriter(options.accessLog, clock, diagnostics);
      filters.push(new AccessLog(accessLog));
    }
    const blamers = ADDED_BLAMERS.flatMap((source) => source(options) ?? []);
    const engine = await Engine.create({
      ...extensionOptionsOf(options),
      io: options.io,
      clock,
      diagnostics,
      filters,
      secretFolders: options.secretFolders,
      commandFolders: options.commandFolders,
      // A dialect's command line may have no flag for it.
      stateDir: options.stateDir ?? process.env.PILLION_STATE_DIR,
      zone: options.zone,
      nodeId: options.nodeId,
    });
    engine.driver.sharesPorts = options.sharePorts === true;
    engine.driver.exceptions.catchStrays(blamers);
    const tracing = new TracingFilter(engine, options.nodeId, process.env);
    const sidecar = new Sidecar(options.nodeId, engine, tracing, accessLog, options.whyHeldBack);
    try {
      await sidecar.assemble(options);
    } catch (error) {
      await sidecar.stop(0);
      throw error;
    }
    return sidecar;
  }

  /** Once ready, it stays so until it stops: a later push that waits takes nothing away. */
  whyNotReady(): string | null {
    if (this.phase === 'ready') return this.leader?.serving === 0 ? 'no worker is serving' : null;
    if (this.phase !== 'warming') return this.phase;
    const heldBack = this.whyHeldBack?.();
    if (heldBack) return heldBack;
    if (this.control?.servingFrom === 'nothing')
      return this.control.waitingFor ?? 'waiting for the control plane';
    const { serving, warming } = this.engine.listeners;
    for (const [name, { reason }] of warming) {
      if (!serving.has(name)) return `listener "${name}" waits for ${reason}`;
    }
    if (serving.size === 0) return 'no listener is serving';
    const [table] = this.tableKeeper?.loading ?? [];
    if (table !== undefined) return `table "${table}" is being restored`;
    const cold = this.leader?.whyNotReady() ?? whyCold(this.engine);
    if (cold === null) this.phase = 'ready';
    return cold;
  }

  get telemetry(): Telemetry | null {
    return this.tracing.telemetry;
  }

  get logOutputs(): LogOutput[] {
    return [
      ...this.engine.listeners.shared.outputs.values(),
      ...(this.accessLog ? [this.accessLog] : []),
    ];
  }

  admitClients(): void {
    const { gate } = this.engine.shared;
    gate.starting = false;
    gate.wake();
  }

  reload(): void {
    this.accessLog?.reopen();
    void this.files?.reload();
  }

  /** Streams are ended early enough for a flush within `timeout`. Inbound serves on for `delay`. */
  async stop(timeout: number, delay = 0): Promise<void> {
    const { engine, keeper, tableKeeper } = this;
    this.phase = 'stopping';
    engine.shared.stopping = true;
    const forFlush = Math.min(timeout * FLUSH_SHARE, FLUSH_LIMIT);
    const streamsEndAt = engine.clock.tick() + timeout - forFlush;
    const drain = (): Promise<void> => this.drain(streamsEndAt, delay, timeout > 0);
    const drainAndSave = (): Promise<unknown> => tableKeeper?.closeAround(drain) ?? drain();
    await (keeper?.closeAround(drainAndSave) ?? drainAndSave());
    await this.flush();
    for (const server of this.servers) server.close();
  }

  private async drain(endAt: number, delay: number, graceful: boolean): Promise<void> {
    const { engine } = this;
    const left = (): number => Math.max(endAt - engine.clock.tick(), 0);
    this.leader?.announceStop();
    if (delay > 0) await pause(engine.clock, Math.min(delay, left()));
    await this.leader?.closeInbound();
    // The main process waits for all workers, as one's inbound stream may need another's outbound.
    if (graceful && !engine.follows) {
      const drained = await drainInbound(engine, endAt);
      if (!drained) engine.diagnostics.warn('sidecar', 'the time to drain has run out');
    }
    this.files?.close();
    await this.leader?.stop(left());
    await this.exports?.beforeDrain?.();
    const patience = Math.min(FLUSH_LIMIT, left());
    await Promise.race([engine.shared.flushParts(), pause(engine.clock, patience)]);
    await Promise.all([this.control?.close(), engine.close(left())]);
  }

  private async flush(): Promise<void> {
    const flushed = Promise.all([
      ...this.logOutputs.map((output) => output.flush()),
      this.telemetry?.close(),
      this.exports?.close(),
    ]);
    await Promise.race([flushed, pause(this.engine.clock, FLUSH_LIMIT)]);
  }

  private async assemble(options: SidecarOptions): Promise<void> {
    this.engine.shared.gate.starting = options.holdClients === true;
    // What must see every resource comes before the sources.
    this.tracing.install();
    await this.keepState(options);
    const restorer = await options.restoreServers?.(this.engine);
    for (const dialect of DIALECTS) dialect.attach?.(this);
    options.adopt?.(this);
    await this.startWorkers(options);
    this.exports = startExports(this);
    this.memory = guardMemory(this.engine, options.memory);
    // Probes are answered while the configuration is read.
    await this.openAdminPorts(options);

    await this.readFiles(options);
    await this.startControl(options);

    await this.openRuntimeService(options);
    for (const dialect of DIALECTS) await dialect.listen?.(this, options, this.keep);
    this.phase = 'warming';
    restorer?.forgetRest();
    await this.leader?.started;
  }

  private readonly keep: KeepServer = (part, server) => {
    this.servers.push(server);
    this.engine.diagnostics.info(part, `listening on ${server.address}`);
  };

  private async keepState({ stateDir }: SidecarOptions): Promise<void> {
    if (stateDir === undefined) return;
    const { StateKeeper } = loadPart(() => import('../state/server-keeper.js'));
    this.keeper = await StateKeeper.start(this.engine, stateDir);
    const { TableKeeper } = loadPart(() => import('../state/table-keeper.js'));
    this.tableKeeper = new TableKeeper(this.engine, stateDir);
  }

  private async startWorkers(options: SidecarOptions): Promise<void> {
    if (options.workers === undefined) return;
    const { Leader } = loadPart(() => import('../workers/main/leader.js'));
    this.leader = await Leader.create(this, { ...options, ...options.workers });
  }

  private async openAdminPorts(options: SidecarOptions): Promise<void> {
    const { admin, adminToken, adminRoutes, quit, health } = options;
    if (admin === undefined && health === undefined) return;
    const { startAdmin, startHealth } = loadPart(() => import('../admin/port/server.js'));
    if (admin !== undefined)
      this.keep('admin', await startAdmin(this, admin, adminToken, quit, adminRoutes));
    if (health !== undefined) this.keep('health', await startHealth(this, health));
  }

  private async readFiles({ config, control, source, watch }: SidecarOptions): Promise<void> {
    if (config.length === 0) return;
    const { engine } = this;
    const { FileSource } = loadPart(() => import('../config/file-source.js'));
    const role = control === undefined && source === undefined ? 'whole' : 'base';
    this.files = new FileSource(config, engine, role, engine.diagnostics, engine.store.room);
    await this.files.start(watch);
  }

  private async startControl(options: SidecarOptions): Promise<void> {
    const control = options.control && { ...options.control, nodeId: this.nodeId };
    if (options.source !== undefined) {
      this.control = options.source(this.engine, control);
    } else if (control !== undefined) {
      const { ControlSource } = loadPart(() => import('../discovery/control-source.js'));
      this.control = new ControlSource(this.engine, control);
    }
    await this.control?.start();
  }

  private async openRuntimeService({ runtime }: SidecarOptions): Promise<void> {
    if (runtime === undefined) return;
    const { startRuntimeService } = loadPart(() => import('../admin/runtime-service.js'));
    this.keep('runtime', await startRuntimeService(this.engine, runtime));
  }
}
