// The life of a process started with `pillion -f`: taking over, reloading, pausing and stopping.
import { lchownSync } from 'node:fs';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { isJailed } from '../../base/jailed.js';
import { loadPart } from '../../base/load.js';
import { hasAddon } from '../../net/native/addon.js';
import type { Restorer } from '../../process/options.js';
import { Sidecar } from '../../process/sidecar.js';
import type { Engine } from '../../runtime/engine.js';
import { memorySourceOf, parseMemoryLimit } from '../../runtime/memory/source.js';
import { restrainYoungGeneration } from '../../runtime/memory/young-generation.js';
import { identityOf, spareIfReplaced } from '../../runtime/ports/socket-files.js';
import type { Owner } from '../config/gathered/sockets.js';
import { cliHostOf } from '../host.js';
import { countReload, type Supervisor, type Worker } from '../master/supervisor.js';
import { StartupLogs } from '../startup-logs.js';
import { startTraces } from '../trace/start.js';
import { readConfiguration, type Reading, type SocketFile } from './config.js';
import { tracesOf, type HaproxyFlags } from './flags.js';
import type * as Jails from './jail/index.js';
import { writePid } from './pid-file.js';
import type { Notify } from './systemd.js';
import { signalAll, takeOver } from './takeover.js';
import type { WorkerOrders } from './worker-link.js';

function attempt(what: string, work: () => void): void {
  try {
    work();
  } catch (error) {
    throw new Error(`cannot ${what}: ${messageOf(error)}`, { cause: error });
  }
}

/** So that fetches and CLI commands see what `setenv` and its like have made. */
function exportEnvironment(env: NodeJS.ProcessEnv): void {
  for (const name of Object.keys(process.env)) if (!(name in env)) delete process.env[name];
  Object.assign(process.env, env);
}

function giveToOwners(files: readonly SocketFile[]): void {
  for (const { path, uid = -1, gid = -1 } of files)
    if (uid !== -1 || gid !== -1)
      attempt(`set the owner of ${path}`, () => lchownSync(path, uid, gid));
}

/** Asked first, since the old processes are stopping by the time that the change is made. */
function checkMayBecome({ uid = process.getuid?.(), gid = process.getgid?.() }: Owner): void {
  if (process.geteuid?.() !== 0 && (uid !== process.getuid?.() || gid !== process.getgid?.()))
    throw new Error('only root can change to the configured user and group');
}

function dropPrivileges({ uid, gid }: Owner): void {
  if (uid === undefined && gid === undefined) return;
  attempt('change to the configured user and group', () => {
    if (process.geteuid?.() === 0) process.setgroups?.([]);
    if (gid !== undefined) process.setgid?.(gid);
    if (uid !== undefined) process.setuid?.(uid);
  });
}

const jails = (): typeof Jails => loadPart(() => import('./jail/index.js'));

const NO_RELOAD =
  'after chroot no file can be read again; to reload, run with -W, or start a new process with -sf';

function confine(jail: string, hasMaster: boolean, diagnostics: Diagnostics): void {
  jails().enterJail(jail);
  const unwatched = "certificates' files are read again only at a reload";
  if (hasMaster) diagnostics.info('sidecar', `after chroot ${unwatched}`);
  else diagnostics.warn('sidecar', `${NO_RELOAD}; ${unwatched}`);
}

/** Undefined leaves it to the cgroup. */
function memoryLimitOf(flags: HaproxyFlags, env: NodeJS.ProcessEnv): number | 'off' | undefined {
  const megabytes = flags.values['-m'] ?? '0';
  if (!/^\d+$/.test(megabytes)) throw new Error(`-m: "${megabytes}" is not a number of megabytes`);
  const [place, text] =
    Number(megabytes) > 0
      ? ['-m', `${megabytes}Mi`]
      : ['PILLION_MEMORY_LIMIT', env.PILLION_MEMORY_LIMIT];
  try {
    return text ? parseMemoryLimit(text) : undefined;
  } catch (error) {
    throw new Error(`${place}: ${messageOf(error)}`, { cause: error });
  }
}

/** `paths` has the state file of each backend. */
function restoreFrom(paths: ReadonlyMap<string, string>, engine: Engine): Promise<Restorer> | null {
  if (paths.size === 0) return null;
  const { loadStateFiles } = loadPart(() => import('../state/files.js'));
  return loadStateFiles(engine, paths);
}

async function startSidecar(
  flags: HaproxyFlags,
  reading: Reading,
  orders: WorkerOrders | null,
  diagnostics: Diagnostics,
): Promise<Sidecar> {
  const { env, process: settings } = reading.global;
  const io = (['native', 'node'] as const).find((name) => name === env.PILLION_IO);
  const nodeId = settings.node ?? env.HAPROXY_LOCALPEER ?? '';
  const sidecar = await Sidecar.start(
    {
      nodeId,
      config: flags.config,
      ...flags.extensionOptions,
      io,
      memory: memorySourceOf(memoryLimitOf(flags, env)),
      watch: false,
      holdClients: true,
      sharePorts: !settings.noReusePort && !flags.switches.has('-dR') && hasAddon(),
      cliSocket: orders?.cliSocket,
      restoreServers: (engine) => restoreFrom(reading.global.stateFiles.paths, engine),
    },
    diagnostics,
  );
  const pidFile = flags.values['-p'] ?? settings.pidFile;
  try {
    giveToOwners(reading.cliFiles);
    if (pidFile !== undefined && orders === null) writePid(pidFile);
    return sidecar;
  } catch (error) {
    await sidecar.stop(0);
    throw error;
  }
}

/** Under -W it is its own master, since a reload needs no new process. */
export class HaproxyService implements Supervisor {
  readonly reloads = { count: 0, failed: 0 };
  readonly leaving = [];
  startupLogs: readonly string[] = [];
  private readonly cliFiles: Map<string, string | null>;
  private reloading = Promise.resolve(true);
  private worker: Worker | null = null;
  private stopping = false;

  private constructor(
    private readonly flags: HaproxyFlags,
    private readonly sidecar: Sidecar,
    private reading: Reading,
    private readonly notify: Notify | null,
  ) {
    this.cliFiles = new Map(reading.cliFiles.map(({ path }) => [path, identityOf(path)]));
  }

  static async start(
    flags: HaproxyFlags,
    reading: Reading,
    notify: Notify | null,
    orders: WorkerOrders | null,
    diagnostics: Diagnostics,
  ): Promise<HaproxyService> {
    const logs = new StartupLogs(diagnostics);
    const { oldPids, oldSignal } = orders ?? flags;
    const { env, process: settings } = reading.global;
    checkMayBecome(settings);
    const { jail } = settings;
    if (jail !== undefined) jails().checkJail(jail);
    exportEnvironment(env);
    const { started: sidecar, old } = await takeOver(
      oldPids,
      [...reading.bindFiles, ...reading.cliFiles].map(({ path }) => path),
      () => startSidecar(flags, reading, orders, diagnostics),
      diagnostics,
    );
    const service = new HaproxyService(flags, sidecar, reading, notify);
    try {
      startTraces(sidecar.engine, tracesOf(flags));
      if (jail !== undefined) confine(jail, orders !== null, diagnostics);
      // Afterwards this process may have lost the right to signal them.
      signalAll(old, oldSignal, diagnostics);
      dropPrivileges(settings);
    } catch (error) {
      await sidecar.stop(0);
      signalAll(old, 'SIGTTIN', diagnostics);
      throw error;
    }
    sidecar.admitClients();
    restrainYoungGeneration(sidecar.engine.shared);
    const about = settings.description === undefined ? '' : ` (${settings.description})`;
    diagnostics.info('sidecar', `started as ${sidecar.nodeId}${about}`);
    service.keepLogs(logs, true);
    notify?.('READY', 'serving');
    return service;
  }

  get current(): Worker {
    const { ownWorker } = loadPart(() => import('../master/in-place.js'));
    return (this.worker ??= ownWorker(this.sidecar.engine));
  }

  reload(hard = false): Promise<boolean> {
    const { engine } = this.sidecar;
    return (this.reloading = this.reloading.then(async () => {
      if (this.stopping) return false;
      this.notify?.('RELOADING', 'reading the configuration');
      const logs = new StartupLogs(engine.diagnostics);
      const applied = await this.applyFiles();
      this.keepLogs(logs, applied);
      countReload(this.reloads, applied);
      if (applied && hard) engine.listeners.ports.killAll('a hard reload');
      this.notify?.('READY', applied ? 'serving' : 'the last reload failed');
      return applied;
    }));
  }

  pause(): void {
    const { store, listeners, diagnostics } = this.sidecar.engine;
    void store.inTurn(async () => {
      listeners.ports.pause();
      diagnostics.info('sidecar', 'paused listening');
    });
  }

  resume(): void {
    const { store, listeners, diagnostics } = this.sidecar.engine;
    void store.inTurn(async () => {
      await listeners.ports.resume();
      diagnostics.info('sidecar', 'resumed listening');
    });
  }

  /** A soft stop waits out `grace`, and then for every stream, up to `hard-stop-after`. */
  async stop(soft: boolean): Promise<void> {
    const { engine } = this.sidecar;
    const { grace = 0, hardStopAfter = Infinity, closeSpread = 0 } = this.reading.global.process;
    this.stopping = engine.shared.stopping = true;
    this.notify?.('STOPPING', 'stopping');
    engine.diagnostics.info('sidecar', soft ? 'stopping softly' : 'stopping');
    if (soft && grace > 0) await new Promise<void>((resolve) => engine.clock.after(grace, resolve));
    engine.listeners.ports.drainSpread = closeSpread;
    await engine.close(soft ? hardStopAfter : 0);
    const restores = [...this.cliFiles].map(([path, ours]) => spareIfReplaced(path, ours));
    await this.sidecar.stop(0);
    for (const restore of restores) restore();
  }

  private keepLogs(logs: StartupLogs, succeeded: boolean): void {
    logs.end(succeeded);
    this.startupLogs = logs.lines;
    if (succeeded) cliHostOf(this.sidecar.engine).startupLogs = logs.lines;
  }

  private async applyFiles(): Promise<boolean> {
    const { sidecar } = this;
    const { diagnostics } = sidecar.engine;
    if (isJailed()) {
      diagnostics.error('config', NO_RELOAD);
      return false;
    }
    let next: Reading;
    try {
      next = await readConfiguration(this.flags, sidecar.engine.store.room);
    } catch (error) {
      for (const problem of messageOf(error).split('\n')) diagnostics.error('config', problem);
      diagnostics.warn('config', 'the last good configuration keeps serving');
      return false;
    }
    const fixed = ({
      global: {
        process: { uid, gid, jail },
        cliSockets,
      },
    }: Reading): string => JSON.stringify([uid, gid, jail, cliSockets]);
    if (fixed(next) !== fixed(this.reading))
      diagnostics.warn(
        'config',
        'a change of user, group, chroot or stats socket needs a new process',
      );
    exportEnvironment(next.global.env);
    await sidecar.files?.reload();
    this.reading = next;
    startTraces(sidecar.engine, next.global.traces);
    return sidecar.files?.problems.length === 0;
  }
}
