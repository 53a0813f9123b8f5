// A worker: it puts its engine in the main process's hands, and answers that one's calls.
import type { SidecarView } from '../../admin/sidecar-view.js';
import { Diagnostics, type Level, type Levels } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { describeRejection, type Resource, type ResourceKey } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import { Channel, type Handlers } from '../channel.js';
import {
  ACCESS_LOG,
  type Phase,
  type Report,
  type SentResource,
  type ToMain,
  type WorkerCalls,
  type WorkerOptions,
} from '../protocol.js';
import { deliver, RELAYS, remoteOver } from '../relay.js';
import { RelayedLines } from './lines.js';
import { Reporter } from './reporter.js';
import { Servers } from './servers.js';
import { Loans } from './sockets.js';
import { TableCopies } from './tables.js';

/** With this many calls unanswered, its own messages are dropped. */
const MAX_UNANSWERED = 1000;
/** What these parts say of an update, the main process has said already. */
const ECHOING = ['listener', 'cluster', 'tls', 'config', 'log'];

type Sidecar = SidecarView & { stop(timeout: number): Promise<void> };
type Starter = (
  options: WorkerOptions,
  adopt: (sidecar: SidecarView) => void,
  diagnostics: Diagnostics,
) => Promise<Sidecar>;

function unpack({ kind, name, spec, places }: SentResource): Resource {
  const locate: Resource['locate'] =
    places === null ? undefined : (field) => places.get(field.join()) ?? '';
  return { kind, name, spec, locate } as Resource;
}

/** The main process makes no other call before `start` has returned. */
export class Follower {
  private readonly main: ToMain;
  private readonly diagnostics = new Diagnostics((...message) => this.say(...message));
  /** The handlers of each dialect. */
  private readonly relays = new Map<string, object>();
  private sidecar!: Sidecar;
  private reporter!: Reporter;
  private loans!: Loans;
  private tables!: TableCopies;
  private servers: Servers | undefined;
  private staged = { put: [] as Resource[], remove: [] as ResourceKey[] };
  private echoing = false;

  constructor(private readonly starter: Starter) {
    const handlers: Handlers<WorkerCalls> = {
      start: (options, levels) => this.start(options, levels),
      stage: (put, remove) => {
        this.staged.put.push(...put.map(unpack));
        this.staged.remove.push(...remove);
      },
      apply: (configVersion) => this.apply(configVersion),
      levels: (levels) => this.setLevels(levels),
      servers: (news) => {
        this.engine.clock.tick();
        this.servers?.take(news);
      },
      endStreams: (servers, clusters) => this.endStreams(servers, clusters),
      socketOpened: (key) => this.loans.onOpened(key),
      socketClosed: (key) => this.loans.onClosed(key),
      tablesChanged: () => {
        this.engine.clock.tick();
        this.tables.schedule();
      },
      syncTables: () => this.tables.sync(),
      relay: (call) => deliver(this.relays.get(call.dialect), call),
      enter: (phase) => this.enter(phase),
      report: (asked) => this.reporter.report(asked),
      stop: (timeout) => this.stop(timeout),
    };
    this.main = new Channel(process, handlers);
  }

  private get engine(): Engine {
    return this.sidecar.engine;
  }

  private async start(options: WorkerOptions, levels: Levels): Promise<void> {
    this.setLevels(levels);
    this.echoing = true;
    this.sidecar = await this.starter(
      options,
      (sidecar) => this.adopt(sidecar, options),
      this.diagnostics,
    );
    this.echoing = false;
    const deliveries = process.env.OTEL_LOGS_EXPORTER
      ? loadPart(() => import('../../admin/metrics/reader.js')).MetricsReader.of(this.sidecar)
          .deliveries
      : [];
    this.reporter = new Reporter(this.sidecar, deliveries);
  }

  private adopt(sidecar: SidecarView, { accessLog }: WorkerOptions): void {
    const { engine } = sidecar;
    const { main } = this;
    const { shared, clock, listeners, driver } = engine;
    engine.follows = true;
    listeners.waitsForClusters = false;
    this.loans = new Loans(driver, main);
    listeners.ports.opener = (...call) => this.loans.open(...call);
    this.tables = new TableCopies(shared, clock, main);
    this.servers = new Servers(engine, main);
    shared.relayLines = (address) => new RelayedLines(address, clock, main);
    for (const [dialect, relay] of RELAYS)
      this.relays.set(dialect, relay.follow(sidecar, remoteOver(main, dialect)));
    if (accessLog === undefined) return;
    const output = shared.relayLines(ACCESS_LOG);
    shared.outputs.set(ACCESS_LOG, output);
    const { AccessLog } = loadPart(() => import('../../filters/log/json.js'));
    shared.filters.push(new AccessLog(output));
  }

  private say(level: Level, part: string, message: string): void {
    const echo = this.echoing && level !== 'error' && (level === 'info' || ECHOING.includes(part));
    if (echo || this.servers?.imposing || this.main.unanswered >= MAX_UNANSWERED) return;
    this.main.tell('say', level, part, message);
  }

  private setLevels({ level, parts }: Levels): void {
    this.diagnostics.level = level;
    this.diagnostics.partLevels.clear();
    for (const [part, own] of parts) this.diagnostics.partLevels.set(part, own);
  }

  private async apply(configVersion: number): Promise<string[]> {
    const update = { source: 'control' as const, ...this.staged };
    this.staged = { put: [], remove: [] };
    this.echoing = true;
    const rejections = await this.engine.apply(update);
    this.echoing = false;
    this.engine.shared.configVersion = configVersion;
    return rejections.map(describeRejection);
  }

  private endStreams(servers: readonly string[], clusters: readonly string[]): void {
    const doomed = [
      ...servers.flatMap((name) => this.servers?.named(name) ?? []),
      ...clusters.flatMap((name) => this.engine.shared.clusters.get(name) ?? []),
    ];
    const { endStreams } = loadPart(() => import('../../runtime/health-checks.js'));
    endStreams(this.engine, new Set(doomed));
  }

  private enter(phase: Phase): void {
    if (phase !== 'serving') this.engine.shared.stopping = true;
    if (phase === 'draining') this.engine.listeners.closeInbound();
  }

  private async stop(timeout: number): Promise<Report> {
    await this.sidecar.stop(timeout);
    await this.tables.sync();
    return this.reporter.report(false);
  }
}
