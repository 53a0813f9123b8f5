// Joins health checks to an engine, and decides which programs a pushed check may run.
import { Failure } from '../http/failure.js';
import type { CommandProbe } from '../model/generated/types.js';
import { FieldError, within, type ResourceOf } from '../model/resource.js';
import { Stream } from '../stream/stream.js';
import { HealthWatcher } from '../upstream/checks/watcher.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Server } from '../upstream/server.js';
import type { Engine } from './engine.js';
import { admitProgram } from './programs.js';

export class Checks {
  private readonly watcher: HealthWatcher;
  /** Those whose streams, or whose backups' streams, are about to be ended. */
  private readonly doomed = new Set<Server | Cluster>();

  constructor(
    private readonly engine: Engine,
    private readonly commandFolders: readonly string[],
  ) {
    const { serverWatchers, clusters } = engine.shared;
    this.watcher = new HealthWatcher(clusters, (server, whose) =>
      this.doom(whose === 'own' ? server : server.cluster),
    );
    serverWatchers.push(this.watcher);
  }

  /** Throws if the resource asks for more than its source is trusted with. */
  admit({ spec, locate }: ResourceOf<'cluster' | 'server'>): void {
    const command = spec.check?.command;
    if (command !== undefined && locate === undefined)
      within(['check', 'command'], () => this.admitCommand(command));
    const { pace } = this.watcher;
    if (!pace.updating) void this.engine.store.inTurn(async () => (pace.updating = false));
    pace.updating = true;
  }

  private admitCommand(command: CommandProbe): void {
    for (const key of ['searchPath', 'keepEnvironment'] as const)
      if (command[key]) throw new FieldError([key], "only the sidecar's own files can set it");
    within(['program'], () => admitProgram(command.program ?? '', this.commandFolders));
  }

  /** It waits for a turn of its own, as a stream's failure may be the cause, and one pass then serves many. */
  private doom(owner: Server | Cluster): void {
    if (this.doomed.size === 0) this.engine.clock.after(0, () => this.endStreams());
    this.doomed.add(owner);
  }

  private endStreams(): void {
    const doomed = new Set(this.doomed);
    this.doomed.clear();
    if (this.engine.workers === null) endStreams(this.engine, doomed);
    else this.engine.workers.endStreams(doomed);
  }
}

/** HAProxy's termination state tells a server's going Down or Up from an operator's kill. */
class Displacement extends Failure {
  constructor(
    private readonly letter: 'D' | 'U',
    detail: string,
  ) {
    super('killed', detail);
  }

  override get flag(): string {
    return this.letter;
  }
}

/** Ends the streams of these servers, and of these clusters' backups. */
export function endStreams(engine: Engine, doomed: ReadonlySet<Server | Cluster>): void {
  for (const stream of [...engine.listeners.ports.connections()].flatMap(
    ({ streams }) => streams,
  )) {
    if (!(stream instanceof Stream) || stream.over || stream.attempt === null) continue;
    const { server } = stream.attempt;
    if (doomed.has(server)) stream.fail(new Displacement('D', 'its server went down'));
    else if (server.settings.backup && doomed.has(server.cluster))
      stream.fail(new Displacement('U', 'it was on a backup, and another server came up'));
  }
}
