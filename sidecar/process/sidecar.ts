// Puts a running sidecar together, loading only the parts that it is asked for, and takes it apart.
import type { AdminServer } from '../admin/port/server.js';
import type { SidecarView } from '../admin/sidecar-view.js';
import { SystemClock } from '../base/clock.js';
import type { Diagnostics } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { pause } from '../base/pause.js';
import type { FileSource } from '../config/file-source.js';
import type { ControlOptions, ControlView } from '../discovery/control-view.js';
import type { Bootstrap } from '../envoy/config/bootstrap.js';
import { TracingFilter } from '../filters/tracing/filter.js';
import type { CliHost } from '../haproxy/cli/command.js';
import { registerServices } from '../haproxy/services/index.js';
import type { DriverName } from '../net/driver.js';
import { drainInbound } from '../runtime/drain.js';
import { Engine } from '../runtime/engine.js';
import type { MemoryGuard } from '../runtime/memory/guard.js';
import type * as Heaps from '../runtime/memory/heap.js';
import type { MemorySource } from '../runtime/memory/source.js';
import { whyCold } from '../runtime/warmth.js';
import type { StateKeeper } from '../state/server-keeper.js';
import type { TableKeeper } from '../state/table-keeper.js';
import type { Filter } from '../stream/filter.js';
import type { LogOutput } from '../stream/listener.js';
import type { LineWriter } from '../telemetry/logs/line-writer.js';
import type { Telemetry } from '../telemetry/traces/telemetry.js';
import type * as Leading from '../workers/main/leader.js';
import { startExports, type Exports } from './exports.js';

/** How long logs and spans get to leave, after the last stream. */
const FLUSH_LIMIT = 3000;
/** Of the time for a stop, streams leave this share to the flush, up to its limit. */
const FLUSH_SHARE = 0.2;

export interface SidecarOptions {
  readonly nodeId: string;
  readonly config: readonly string[];
  readonly control?: Omit<ControlOptions, 'nodeId'>;
  /** The resources are Envoy's. */
  readonly envoy?: { readonly bootstrap?: Bootstrap };
  readonly admin?: string;
  /** Lets others than loopback make changes through the admin port. */
  readonly adminToken?: string;
  /** What `POST /quit` does. */
  readonly quit?: () => void;
  readonly health?: string;
  /** Load is shed near its limit. */
  readonly memory?: MemorySource | null;
  readonly runtime?: string;
  readonly io?: DriverName;
  readonly accessLog?: string;
  readonly cliSocket?: string;
  readonly zone?: string;
  readonly stateDir?: string;
  /** By backend, the files in HAProxy's format that servers take their first state from. */
  readonly stateFiles?: ReadonlyMap<string, string>;
  readonly secretFolders?: readonly string[];
  readonly moduleFolders?: readonly string[];
  readonly commandFolders?: readonly string[];
  readonly allowLua?: boolean;
  /** False reads the files again only when asked. */
  readonly watch?: boolean;
  /** Other processes carry the traffic. */
  readonly workers?: Pick<Leading.WorkersOptions, 'count' | 'memoryLimit'>;
  /** Makes it a worker's, before anything is applied. */
  readonly adopt?: (engine: Engine) => void;
}

export class Sidecar implements SidecarView {
  files: FileSource | null = null;
  control: ControlView | null = null;
  memory: MemoryGuard | null = null;
  private keeper: StateKeeper | null = null;
  private tableKeeper: TableKeeper | null = null;
  private exports: Exports | null = null;
  private leader: Leading.Leader | null = null;
  private knownHost: CliHost | null = null;
  private readonly servers: AdminServer[] = [];
  private phase: 'starting' | 'warming' | 'ready' | 'stopping' = 'starting';

  private constructor(
    readonly nodeId: string,
    readonly engine: Engine,
    private readonly tracing: TracingFilter,
    readonly accessLog: LineWriter | null,
  ) {}

  /** Throws an error that tells the operator what to mend. */
  static async start(options: SidecarOptions, diagnostics: Diagnostics): Promise<Sidecar> {
    const clock = new SystemClock();
    const filters: Filter[] = [];
    let accessLog: LineWriter | null = null;
    if (options.accessLog !== undefined) {
      accessLog = new (loadPart(() => import('../telemetry/logs/line-writer.js')).LineWriter)(
        options.accessLog,
        clock,
        diagnostics,
      );
      filters.push(new (loadPart(() => import('../filters/log/json.js')).AccessLog)(accessLog));
    }
    const blamer = options.moduleFolders?.length
      ? loadPart(() => import('../extensions/modules/strays.js')).blameModules(
          options.moduleFolders,
        )
      : undefined;
    const engine = await Engine.create({
      io: options.io,
      clock,
      diagnostics,
      filters,
      secretFolders: options.secretFolders,
      moduleFolders: options.moduleFolders,
      commandFolders: options.commandFolders,
      // HAProxy's flags have none for it.
      stateDir: options.stateDir ?? process.env.PILLION_STATE_DIR,
      allowLua: options.allowLua,
      zone: options.zone,
      nodeId: options.nodeId,
    });
    engine.driver.exceptions.catchStrays(blamer);
    const tracing = new TracingFilter(engine, options.nodeId, process.env);
    const sidecar = new Sidecar(options.nodeId, engine, tracing, accessLog);
    try {
      tracing.install();
      const restorer = await sidecar.recallState(options);
      registerServices(engine, () => sidecar.cliHost);
      engine.lua.cliHost = () => sidecar.cliHost;
      options.adopt?.(engine);
      if (options.workers !== undefined) {
        const { Leader } = loadPart(() => import('../workers/main/leader.js'));
        sidecar.leader = await Leader.create(sidecar, sidecar.cliHost, {
          ...options,
          ...options.workers,
        });
      }
      sidecar.exports = startExports(sidecar);
      let heap: Heaps.V8Heap | undefined;
      const heapOf = (): Heaps.V8Heap =>
        (heap ??= new (loadPart(() => import('../runtime/memory/heap.js')).V8Heap)());
      engine.store.onLarge = () => heapOf().keepTight();
      if (options.memory) {
        const part = loadPart(() => import('../runtime/memory/guard.js'));
        sidecar.memory = new part.MemoryGuard(engine, options.memory, heapOf());
        const limit = Math.round(options.memory.limit() / 2 ** 20);
        diagnostics.info('memory', `the limit is ${limit} MiB`);
      }
      await sidecar.open(options);
      restorer?.forgetRest();
      await sidecar.leader?.started;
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
    if (this.control?.servingFrom === 'nothing') return 'waiting for the control plane';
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

  private get cliHost(): CliHost {
    const part = loadPart(() => import('../haproxy/cli/command.js'));
    return (this.knownHost ??= new part.CliHost(this.nodeId, () => this.files?.haproxy ?? null));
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

  reload(): void {
    this.accessLog?.reopen();
    void this.files?.reload();
  }

  /** Streams are ended early enough for a flush within `timeout`. Inbound serves on for `delay`. */
  async stop(timeout: number, delay = 0): Promise<void> {
    const { engine } = this;
    const { clock } = engine;
    const streamsEndAt = clock.tick() + timeout - Math.min(timeout * FLUSH_SHARE, FLUSH_LIMIT);
    const left = (): number => Math.max(streamsEndAt - clock.tick(), 0);
    this.phase = 'stopping';
    engine.shared.stopping = true;
    const drain = async (): Promise<void> => {
      this.leader?.announceStop();
      if (delay > 0) await pause(clock, Math.min(delay, left()));
      await this.leader?.closeInbound();
      // The main process waits for all workers, as one's inbound stream may need another's outbound.
      if (timeout > 0 && !engine.follows && !(await drainInbound(engine, streamsEndAt)))
        engine.diagnostics.warn('sidecar', 'the time to drain has run out');
      this.files?.close();
      await this.leader?.stop(left());
      await this.exports?.beforeDrain?.();
      await Promise.all([this.control?.close(), engine.close(left())]);
    };
    const drainAndSave = (): Promise<unknown> => this.tableKeeper?.closeAround(drain) ?? drain();
    await (this.keeper?.closeAround(drainAndSave) ?? drainAndSave());
    await Promise.race([
      Promise.all([
        ...this.logOutputs.map((output) => output.flush()),
        this.telemetry?.close(),
        this.exports?.close(),
      ]),
      pause(clock, FLUSH_LIMIT),
    ]);
    for (const server of this.servers) server.close();
  }

  private async recallState({
    stateDir,
    stateFiles,
  }: SidecarOptions): Promise<{ forgetRest(): void } | null> {
    if (stateDir !== undefined) {
      const part = loadPart(() => import('../state/server-keeper.js'));
      this.keeper = await part.StateKeeper.start(this.engine, stateDir);
      const tables = loadPart(() => import('../state/table-keeper.js'));
      this.tableKeeper = new tables.TableKeeper(this.engine, stateDir);
    }
    if (!stateFiles?.size) return null;
    return loadPart(() => import('../haproxy/state/files.js')).loadStateFiles(
      this.engine,
      stateFiles,
    );
  }

  private async open({
    config,
    control,
    envoy,
    admin,
    adminToken,
    quit,
    health,
    runtime,
    cliSocket,
    watch,
  }: SidecarOptions): Promise<void> {
    const { engine, nodeId } = this;
    const keep = (part: string, server: AdminServer): void => {
      this.servers.push(server);
      engine.diagnostics.info(part, `listening on ${server.address}`);
    };
    if (admin !== undefined)
      keep(
        'admin',
        await loadPart(() => import('../admin/port/server.js')).startAdmin(
          this,
          admin,
          adminToken,
          quit,
        ),
      );
    if (health !== undefined) {
      const { startHealth } = loadPart(() => import('../admin/port/server.js'));
      keep('health', await startHealth(this, health));
    }
    if (config.length > 0) {
      const { FileSource } = loadPart(() => import('../config/file-source.js'));
      this.files = new FileSource(
        config,
        engine,
        (control ?? envoy) === undefined ? 'whole' : 'base',
        engine.diagnostics,
        engine.store.room,
      );
      await this.files.start(watch);
    }
    if (envoy !== undefined) {
      const { EnvoySource } = loadPart(() => import('../envoy/xds/source.js'));
      this.control = new EnvoySource(engine, envoy.bootstrap, control && { ...control, nodeId });
      await this.control.start();
    } else if (control !== undefined) {
      const { ControlSource } = loadPart(() => import('../discovery/control-source.js'));
      this.control = new ControlSource(engine, { ...control, nodeId });
      await this.control.start();
    }
    if (runtime !== undefined) {
      const { startRuntimeService } = loadPart(() => import('../admin/runtime-service.js'));
      keep('runtime', await startRuntimeService(engine, runtime));
    }
    const own =
      cliSocket === undefined ? [] : [{ address: `unix:${cliSocket}`, level: 'admin' as const }];
    const global = this.files?.haproxy?.global;
    const declared =
      global?.cliSockets.map((socket) => ({ ...socket, timeout: global.cliTimeout })) ?? [];
    const sockets = [...own, ...declared];
    if (sockets.length > 0) {
      const { startCli } = loadPart(() => import('../haproxy/cli/socket.js'));
      for (const socket of sockets) keep('cli', await startCli(engine, socket, this.cliHost));
    }
    this.phase = 'warming';
  }
}
