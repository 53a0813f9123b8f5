// Runs one check or agent of one server again and again, and counts its way between up and down.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, type Address } from '../../net/address.js';
import type { Server } from '../server.js';
import { Target } from '../target.js';
import { CHECK_STATUSES, type CheckStatus, type CheckView } from './health.js';
import { connect, probeOf } from './run.js';
import type { CheckSettings, Running, Trial, Verdict } from './settings.js';

const USUAL_INTERVAL = 2000;
const MAX_DESCRIPTION = 200;
/** Over all servers. Each is a process, so the others wait their turn. */
const MAX_COMMANDS = 32;
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;
const ONLY_CONNECT = probeOf([connect()]);

/** What the monitors of one engine share. */
export class Pace {
  commands = 0;
  /** An update is being applied. First checks wait, as it may yet bring their secrets, or bind their ports. */
  updating = false;
  private started = 0;

  /** From 0 to 1. However many are taken, they lie evenly. */
  nextPhase(): number {
    return (this.started++ * GOLDEN_RATIO) % 1;
  }
}

export interface MonitorOwner {
  readonly server: Server;
  readonly pace: Pace;
  onVerdict(monitor: Monitor, verdict: Verdict): void;
}

export class Monitor implements CheckView, Trial, TimerOwner {
  status: CheckStatus = 'INI';
  code = 0;
  duration = -1;
  description = '';
  position = 0;
  failures = 0;
  suspended = false;
  private readonly clock: Clock;
  private readonly timer: Timer;
  private phase: 'stopped' | 'resting' | 'connecting' | 'connected' = 'stopped';
  private run: Running | null = null;
  private runsCommand = false;
  private isRefuted = false;
  private startedAt = 0;
  /** It keeps a TLS session, and what a host name stands for, from one check to the next. */
  private target: Target | null = null;

  constructor(
    private readonly owner: MonitorOwner,
    public settings: CheckSettings,
  ) {
    this.clock = owner.server.cluster.driver.clock;
    this.timer = new Timer(this.clock, this);
    this.reset();
  }

  get server(): Server {
    return this.owner.server;
  }

  get rise(): number {
    return this.settings.rise ?? 2;
  }

  get fall(): number {
    return this.settings.fall ?? 3;
  }

  /** The position of a server with no failure against it. */
  get top(): number {
    return this.rise + this.fall - 1;
  }

  get up(): boolean {
    return this.position >= this.rise;
  }

  get running(): boolean {
    return this.phase === 'connecting' || this.phase === 'connected';
  }

  get enabled(): boolean {
    return this.settings.paused !== true;
  }

  get host(): string {
    return this.settings.host ?? '';
  }

  get port(): number {
    return this.settings.port ?? 0;
  }

  private get interval(): number {
    return this.settings.interval ?? USUAL_INTERVAL;
  }

  /** The server stays up or down, whatever becomes of `rise` and `fall`. */
  update(settings: CheckSettings): void {
    const { up, position, top, host, port } = this;
    const lost = top - position;
    this.settings = settings;
    this.position = up ? Math.max(this.rise, this.top - lost) : Math.min(position, this.rise - 1);
    if (host !== this.host || port !== this.port) this.stop();
    else this.startWithin(this.nextDelay());
  }

  reset(): void {
    const { rise, top } = this;
    const positions = { up: rise, fully_up: top, down: rise - 1, fully_down: 0 };
    this.position = positions[this.settings.initial ?? 'up'];
  }

  /** Starts or stops, as its settings and `suspended` say. */
  settle(): void {
    if (this.suspended || !this.enabled) return this.stop();
    if (this.phase !== 'stopped') return;
    const span = Math.min(this.interval, this.settings.maxFirstDelay ?? Infinity);
    this.rest(span * this.owner.pace.nextPhase());
  }

  stop(): void {
    this.endRun();
    this.phase = 'stopped';
    this.timer.cancel();
  }

  hurry(): void {
    this.startWithin(this.settings.fastInterval ?? this.interval);
  }

  note({ status, code = 0, description = '', refutes = false }: Verdict): void {
    this.isRefuted = refutes && this.settings.failAtOnce === true;
    this.status = status;
    this.code = code;
    this.description = description.slice(0, MAX_DESCRIPTION).replace(/[^ -~]/g, '.');
  }

  /** Moves its position by the status that was noted last. */
  count(): void {
    const { result } = CHECK_STATUSES[this.status];
    if (result === 'failed') {
      if (this.up) this.failures++;
      this.position = this.position > this.rise && !this.isRefuted ? this.position - 1 : 0;
    } else if (result !== 'neutral') {
      this.position = this.position + 1 >= this.rise ? this.top : this.position + 1;
    }
  }

  targetAt(address: Address): Target {
    const known = this.target;
    if (
      known &&
      (known.address === address || formatAddress(known.address) === formatAddress(address))
    )
      return known;
    return (this.target = new Target(address, this.clock));
  }

  onTimer(): void {
    if (this.run !== null) return this.onVerdict(this.run.overdue());
    const { pace } = this.owner;
    const { probe = ONLY_CONNECT, timeout, deadline, command } = this.settings;
    if (pace.updating && this.status === 'INI') return this.rest(10 + 50 * pace.nextPhase());
    if (command && pace.commands >= MAX_COMMANDS) return this.rest(20 + 200 * pace.nextPhase());
    this.runsCommand = command !== undefined;
    pace.commands += Number(this.runsCommand);
    this.phase = 'connecting';
    this.startedAt = this.clock.tick();
    const { connectTimeout } = this.server.cluster.settings;
    const toConnect = Math.min(this.interval, timeout === undefined ? Infinity : connectTimeout);
    this.timer.start(deadline ?? toConnect);
    try {
      const run = probe(this);
      if (this.running) this.run = run;
    } catch (error) {
      this.onVerdict({ status: command ? 'PROCERR' : 'SOCKERR', description: messageOf(error) });
    }
  }

  onTimerException(): void {
    this.rest(this.interval);
    this.endRun();
  }

  onConnected(): void {
    const { timeout } = this.settings;
    if (this.phase === 'connecting' && timeout !== undefined) this.timer.start(timeout);
    this.phase = 'connected';
  }

  onVerdict(verdict: Verdict): void {
    this.endRun();
    this.phase = 'resting';
    this.duration = Math.round(this.clock.now - this.startedAt);
    this.owner.onVerdict(this, verdict);
    if (this.phase === 'resting') this.rest(this.nextDelay());
  }

  private nextDelay(): number {
    const { interval, position } = this;
    const { fastInterval = interval, downInterval = interval, jitter = 0 } = this.settings;
    const onItsWay = this.up ? fastInterval : (this.settings.risingInterval ?? fastInterval);
    const delay = position === this.top ? interval : position === 0 ? downInterval : onItsWay;
    return delay * (1 + (jitter / 100) * (2 * Math.random() - 1));
  }

  private rest(delay: number): void {
    this.phase = 'resting';
    this.timer.start(delay);
  }

  private startWithin(delay: number): void {
    if (this.phase === 'resting' && this.timer.deadline > this.clock.now + delay) this.rest(delay);
  }

  private endRun(): void {
    this.run?.cancel();
    this.run = null;
    this.owner.pace.commands -= Number(this.runsCommand);
    this.runsCommand = false;
  }
}
