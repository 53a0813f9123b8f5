// One server's health: turns what its check, its agent, its traffic and the server it tracks say into its state.
import type { Failure } from '../../http/failure.js';
import type { ServerState } from '../../model/generated/types.js';
import { ASKS_TO_LEAVE } from '../cluster.js';
import { Down, type Server } from '../server.js';
import { agentSettings, readReport } from './agent.js';
import { CHECK_STATUSES, type Health, type SavedHealth } from './health.js';
import { Monitor, type MonitorOwner, type Pace } from './monitor.js';
import {
  fullNameOf,
  logChange,
  logCheck,
  logMove,
  logOutage,
  logResolved,
  reasonOf,
  type Census,
} from './reports.js';
import type { Checking, CheckSettings, Verdict } from './settings.js';

export interface HealthHost {
  readonly pace: Pace;
  isTracked(server: Server): boolean;
  /** Ends the streams of a server that has gone down, or of the backups of one that has come up. */
  endStreams(server: Server, whose: 'own' | 'backups'): void;
}

const CONNECT_FAILURES = ['connect_failed', 'connect_timeout', 'tls_failed'];
const STRICTEST_FIRST: readonly ServerState[] = ['maint', 'drain'];

/** HAProxy's words for what `observe` has seen. */
function describeError(status: number, failure: Failure | null): string {
  if (status !== 0) return 'Wrong http response';
  if (CONNECT_FAILURES.includes(failure?.kind ?? '')) return 'L4 unsuccessful connection';
  if (failure?.kind === 'server_timeout') return 'Read timeout (http)';
  return failure?.kind === 'bad_response'
    ? 'Invalid http response (headers)'
    : 'Close from server (http)';
}

function layOver<T extends { enabled?: boolean }>(base?: T, own?: T): T | undefined {
  const all = base && own ? { ...base, ...own } : (own ?? base);
  return all?.enabled === false ? undefined : all;
}

export class ServerHealth implements Health, MonitorOwner {
  check: Monitor | null = null;
  agent: Monitor | null = null;
  tracked: Server | null = null;
  /** The name that the watcher has it waiting on. */
  tracks: string | undefined = undefined;
  downs = 0;
  observedErrors = 0;
  private isStopping = false;
  /** It was stopping at its last change of status. */
  private hasStopped = false;
  /** It has sent its check's `downHeader`, and has passed no check since. */
  private asksToLeave = false;
  /** It has no check, and has been told that it is down. */
  private forcedDown = false;
  /** The server's own state, when its agent's took the place of that. */
  private overruled: ServerState | null = null;
  private pastDowntime = 0;
  private errorsInRow = 0;
  private agentState: ServerState = 'ready';
  private trackedState: ServerState = 'ready';
  /** What it last saw of the server. */
  private status: Server['status'];
  private since: number;
  private address: string;
  /** The IP address that it last had by DNS. */
  private found: string | null = null;
  private wasUnresolved: boolean;
  private counted: keyof Census | null = null;
  private ofCluster: Checking | null = null;
  private ofServer: Checking | null = null;

  constructor(
    readonly server: Server,
    private readonly host: HealthHost,
    private readonly census: Census,
  ) {
    this.status = server.status;
    this.since = server.cluster.driver.clock.now;
    this.address = server.address;
    this.wasUnresolved = (server.down & Down.Unresolved) !== 0;
  }

  get pace(): Pace {
    return this.host.pace;
  }

  get stopping(): boolean {
    return this.isStopping || this.tracked?.health?.stopping === true;
  }

  get isTracked(): boolean {
    return this.host.isTracked(this.server);
  }

  get downtime(): number {
    return (
      this.pastDowntime + (this.wasOut ? this.server.cluster.driver.clock.now - this.since : 0)
    );
  }

  private get wasOut(): boolean {
    return this.status === 'down' || this.status === 'maint';
  }

  /** Follows any change of the server. What it does to the server calls it again, to no further effect. */
  sync(reason: string | null): void {
    const { server } = this;
    const entersMaintenance = server.status === 'maint' && this.status !== 'maint';
    const wasDown = server.down;
    const wasUsable = this.counted !== null;
    this.recount();
    const isResolved = this.noteLookup();
    if (server.status !== this.status) this.noteChange(isResolved ? null : (reason ?? ''));
    if (wasUsable && this.census.active + this.census.backup === 0) logOutage(server);
    if (this.overruled !== server.settings.state) this.overruled = null;
    this.configure();
    const { check, agent } = this;
    if (entersMaintenance) {
      check?.reset();
      this.forcedDown = false;
    }
    const moved = server.address !== this.address;
    this.address = server.address;
    const unreachable =
      (wasDown & Down.Unresolved) !== 0 || server.cluster.settings.state === 'disabled';
    for (const monitor of [check, agent]) {
      if (monitor === null) continue;
      if (moved) monitor.stop();
      // An agent that has asked for maintenance must be able to end it.
      const state = monitor === agent ? server.settings.state : server.state;
      monitor.suspended = unreachable || (state === 'maint' && !monitor.settings.overrules);
      monitor.settle();
    }
    this.impose('by its configuration');
  }

  close(): void {
    this.check?.stop();
    this.agent?.stop();
    this.recount();
  }

  follow(tracked: Server | null): void {
    const reason = tracked === null ? 'it tracks no server' : `via ${fullNameOf(tracked)}`;
    this.tracked = tracked;
    this.trackedState = tracked?.state ?? 'ready';
    // Ejection is for one cluster to decide, within its own cap.
    const down = tracked !== null && (tracked.down & ~Down.Ejected) !== 0;
    if (this.trackedState === 'maint') this.imposeState(reason);
    this.server.setDown(Down.Tracked, down, reason);
    this.imposeState(reason);
  }

  restore({ up, status, position, stopping = false }: SavedHealth): void {
    const monitor = this.check ?? this.agent;
    if (monitor === null) return;
    const { rise, top } = monitor;
    const [least, most] = up ? [rise, top] : [0, rise - 1];
    monitor.position = Math.min(Math.max(position ?? (up ? top : 0), least), most);
    if (status !== undefined) monitor.note({ status });
    this.isStopping = stopping;
    this.impose('by its saved state');
  }

  overruleAgent(state: ServerState, reason: string): void {
    this.agentState = state;
    this.overruled = null;
    this.imposeState(reason);
  }

  force(
    which: 'check' | 'agent',
    state: 'up' | 'stopping' | 'down',
    reason = 'changed from CLI',
  ): void {
    const monitor = this[which];
    if (monitor !== null) monitor.position = state === 'down' ? 0 : monitor.top;
    else if (which === 'check') this.forcedDown = state === 'down';
    if (which === 'check') this.isStopping = state === 'stopping';
    this.impose(reason);
  }

  onVerdict(monitor: Monitor, verdict: Verdict): void {
    const { status, position } = monitor;
    const isAgent = monitor === this.agent;
    // An agent that cannot be reached has said nothing.
    const counts = !isAgent || ['L7OK', 'L7STS', 'CHECKED'].includes(verdict.status);
    monitor.note(verdict);
    if (counts) monitor.count();
    const isNews = monitor.status !== status || monitor.position !== position;
    if (isNews && verdict.status !== 'CHECKED') {
      const { server } = this;
      logCheck(server, isAgent ? 'Agent' : 'Health', monitor);
      for (const watcher of server.cluster.host.serverWatchers) watcher.onCheck?.(server, monitor);
    }
    if (!isAgent && (monitor.position === monitor.top || !monitor.up))
      this.isStopping = verdict.status === 'L7OKC';
    if (!isAgent && monitor.position > position) this.errorsInRow = 0;
    const { outliers, settings } = this.server.cluster;
    const passes = !isAgent && monitor.up && CHECK_STATUSES[verdict.status].result === 'passed';
    if (passes && settings.outliers?.checkRestores) outliers?.restore(this.server);
    if (verdict.asksToLeave) this.asksToLeave = true;
    else if (!isAgent && verdict.status === 'L7OK') this.asksToLeave = false;
    if (verdict.degraded !== undefined) this.degrade(verdict.degraded);
    if (verdict.line !== undefined) this.takeState(verdict.line);
    this.impose(monitor);
    if (verdict.line !== undefined) this.takeLimits(verdict.line);
  }

  /** As for a ServerWatcher. */
  observe(status: number, failure: Failure | null): void {
    const { check } = this;
    if (status === ASKS_TO_LEAVE) return this.letLeave();
    const terms = check?.settings.observe;
    if (check === null || terms === undefined || !check.up || !check.enabled) return;
    const failed = terms.connectionsOnly
      ? status === 0 && CONNECT_FAILURES.includes(failure?.kind ?? '')
      : status === 0 || (status >= 500 && status !== 501 && status !== 505);
    if (!failed) return void (this.errorsInRow = 0);
    this.observedErrors++;
    const { errorLimit = 10, onError = 'fail_check' } = terms;
    if (++this.errorsInRow < errorLimit) return;
    this.errorsInRow = 0;
    if (onError === 'sudden_death') check.position = Math.min(check.position, check.rise + 1);
    if (onError === 'mark_down') check.position = check.rise;
    const description = `Detected ${errorLimit} consecutive errors, last one was: ${describeError(status, failure)}`;
    if (onError !== 'hurry') this.onVerdict(check, { status: 'HANA', description });
    check.hurry();
  }

  private letLeave(): void {
    const { check } = this;
    if (!check?.enabled) return;
    check.position = 0;
    this.asksToLeave = true;
    this.impose(`a response has had ${check.settings.downHeader}`);
  }

  private degrade(degraded: boolean): void {
    const { server } = this;
    if (degraded !== (server.overrides.degraded ?? false))
      server.override({ degraded }, 'by its check');
  }

  private takeState(line: string): void {
    const { state } = readReport(line, 1);
    if (state === undefined) return;
    this.agentState = state;
    if (this.agent?.settings.overrules) this.overruled = this.server.settings.state;
  }

  /** The factor for the server's present weight. An agent that overrules counts from its first, in whole numbers. */
  private factorOf(line: string): number | undefined {
    const { weight, initialWeight } = this.server.settings;
    if (!this.agent?.settings.overrules || weight === 0) return readReport(line, weight).weight;
    const factor = readReport(line, initialWeight).weight;
    if (factor === undefined) return undefined;
    const wanted = Math.floor(initialWeight * factor + 1e-9);
    // The product is rounded up where it is shown, so it must not come out too large.
    const exact = wanted / weight;
    return exact * weight > wanted ? exact * (1 - Number.EPSILON) : exact;
  }

  private takeLimits(line: string): void {
    const { server } = this;
    const { overrides } = server;
    const weight = this.factorOf(line) ?? overrides.weight;
    const { maxStreams = overrides.maxStreams } = readReport(line, 1);
    if (weight !== overrides.weight || maxStreams !== overrides.maxStreams)
      server.override({ weight, maxStreams }, 'by its agent');
  }

  /** Makes the server what its check and agent say. A monitor as the cause is put in words only if need be. */
  private impose(cause: Monitor | string): void {
    const { server, check } = this;
    const reason = (): string => (typeof cause === 'string' ? cause : reasonOf(cause));
    const wasUp = server.up;
    const [byCheck, byAgent] = [
      check === null ? this.forcedDown : !check.up,
      this.agent?.up === false,
    ];
    if (byCheck !== ((server.down & Down.Check) !== 0))
      server.setDown(Down.Check, byCheck, reason());
    if (byAgent !== ((server.down & Down.Agent) !== 0))
      server.setDown(Down.Agent, byAgent, reason());
    if (this.isStateStale) this.imposeState(reason());
    const excused = this.isExcused;
    if (excused !== (server.overrides.excused ?? false)) server.override({ excused }, reason());
    if (server.up === wasUp) return;
    const { endStreamsOnDown, endBackupStreamsOnUp } = {
      ...this.ofCluster?.check,
      ...this.ofServer?.check,
    };
    if (wasUp && endStreamsOnDown) this.host.endStreams(server, 'own');
    if (server.usable && endBackupStreamsOnUp && !server.settings.backup)
      this.host.endStreams(server, 'backups');
  }

  private get isExcused(): boolean {
    const { check } = this;
    if (check === null || check.up) return false;
    return this.asksToLeave || (check.status === 'INI' && check.settings.excuseUnchecked === true);
  }

  private get wantedState(): ServerState {
    const { agentState, trackedState, isStopping } = this;
    return (
      STRICTEST_FIRST.find((one) => one === agentState || one === trackedState) ??
      (isStopping ? 'drain' : 'ready')
    );
  }

  private get isStateStale(): boolean {
    const { state = 'ready', overrules = false } = this.server.overrides;
    return state !== this.wantedState || overrules !== (this.overruled !== null);
  }

  private imposeState(reason: string): void {
    if (!this.isStateStale) return;
    this.server.override({ state: this.wantedState, overrules: this.overruled !== null }, reason);
  }

  private recount(): void {
    const { census, server } = this;
    if (this.counted !== null) census[this.counted]--;
    this.counted = !server.usable ? null : server.settings.backup ? 'backup' : 'active';
    if (this.counted !== null) census[this.counted]++;
  }

  /** Returns whether the server has just got an address by DNS, having had none. */
  private noteLookup(): boolean {
    const { server, found, wasUnresolved } = this;
    const { lookup, target } = server;
    this.wasUnresolved = (server.down & Down.Unresolved) !== 0;
    if (lookup === null || server.settings.dns === null) return false;
    this.found = target.family === 'name' ? null : target.host;
    const isAnswer = lookup.status === 'valid';
    if (isAnswer && this.found !== null && this.found !== found) logMove(server, found);
    const isResolved = wasUnresolved && !this.wasUnresolved;
    if (isAnswer && isResolved && server.state === 'ready') logResolved(server);
    return isResolved;
  }

  /** With no reason, nothing is logged. */
  private noteChange(reason: string | null): void {
    const { server, status: before, wasOut } = this;
    this.pastDowntime = this.downtime;
    this.since = server.cluster.driver.clock.now;
    this.status = server.status;
    if (this.wasOut && !wasOut) this.downs++;
    const wasStopping = this.hasStopped;
    this.hasStopped = this.stopping;
    if (reason === null) return;
    // The end of a soft stop reads as a recovery, and not as the end of a drain.
    logChange(
      server,
      wasStopping && this.status === 'ready' ? 'down' : before,
      reason,
      this.census,
    );
  }

  private configure(): void {
    const { server } = this;
    const [base, own] = [server.cluster.settings.checking, server.settings.checking];
    if (base === this.ofCluster && own === this.ofServer) return;
    [this.ofCluster, this.ofServer] = [base, own];
    const agent = layOver(base?.agent, own?.agent);
    const hadCheck = this.check !== null;
    const hadAgent = this.agent !== null;
    this.check = this.monitorFor(
      this.check,
      own?.track ? undefined : layOver(base?.check, own?.check),
    );
    this.agent = this.monitorFor(this.agent, agent?.port ? agentSettings(agent) : undefined);
    if (this.check === null && hadCheck) this.isStopping = false;
    if (this.check?.settings.http === undefined) this.degrade(false);
    if (!hadAgent || this.agent !== null) return;
    this.agentState = 'ready';
    this.overruled = null;
    server.override({ weight: undefined, maxStreams: undefined }, 'it has no agent');
  }

  private monitorFor(old: Monitor | null, settings: CheckSettings | undefined): Monitor | null {
    if (settings === undefined) {
      old?.stop();
      return null;
    }
    old?.update(settings);
    return old ?? new Monitor(this, settings);
  }
}
