// A master that stays outside the jail, and starts a new worker for each reload.
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import type { Notify } from '../process/systemd.js';
import { WORKER_MARK, type WorkerOrders, type WorkerOutcome } from '../process/worker-link.js';
import { countReload, type Supervisor, type Worker } from './supervisor.js';

export interface ChildPlan {
  /** Where the command was given, as -C may be relative. */
  readonly cwd: string;
  readonly env: NodeJS.ProcessEnv;
  /** The inherited descriptors that the configuration names. */
  readonly fds: readonly number[];
  /** A worker that outlives more reloads is ended. */
  readonly maxReloads: number;
  readonly notify: Notify | null;
}

class Child implements Worker {
  readonly startedAt = Date.now();
  reloads = 0;
  readonly process: ChildProcess;
  /** Resolves to its exit code. */
  readonly ended: Promise<number>;

  constructor(
    { cwd, env, fds }: ChildPlan,
    private readonly orders: WorkerOrders,
  ) {
    const stdio = Array.from({ length: Math.max(2, ...fds) + 1 }, (_, fd) =>
      fd <= 2 || fds.includes(fd) ? fd : ('ignore' as const),
    );
    this.process = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
      cwd,
      env: { ...env, [WORKER_MARK]: JSON.stringify(orders) },
      stdio: [...stdio, 'ipc'],
    });
    this.ended = once(this.process, 'close').then(
      ([code]) => code ?? 1,
      () => 1,
    );
    void this.ended.then(() => rmSync(orders.cliSocket, { force: true }));
  }

  get pid(): number {
    return this.process.pid ?? 0;
  }

  get alive(): boolean {
    return this.process.exitCode === null && this.process.signalCode === null;
  }

  connect(): Duplex {
    return connect({ path: this.orders.cliSocket, allowHalfOpen: true });
  }

  outcome(): Promise<WorkerOutcome> {
    const unreported = { error: 'the worker ended before it served', logs: [] };
    return new Promise((resolve) => {
      this.process.once('message', (outcome) => resolve(outcome as WorkerOutcome));
      void this.ended.then(() => resolve(unreported));
    });
  }
}

export class Children implements Supervisor {
  readonly reloads = { count: 0, failed: 0 };
  startupLogs: readonly string[] = [];
  /** Resolves to the exit code of a worker that was not told to end. */
  readonly lost: Promise<number>;
  private onLost!: (code: number) => void;
  /** The newest is the first. */
  private children: Child[] = [];
  /** The one whose successor is starting. */
  private replacing: Child | undefined;
  private started = 0;
  private stopping = false;
  private turn: Promise<unknown> = Promise.resolve();
  /** Only the master's user can reach the workers' sockets in it. */
  private readonly folder = mkdtempSync(join(tmpdir(), 'pillion-master-'));

  constructor(
    private readonly plan: ChildPlan,
    private readonly diagnostics: Diagnostics,
  ) {
    this.lost = new Promise((resolve) => (this.onLost = resolve));
    process.once('exit', () => rmSync(this.folder, { recursive: true, force: true }));
  }

  get current(): Worker {
    return this.children[0];
  }

  get leaving(): Worker[] {
    return this.children.slice(1);
  }

  /** Throws the worker's errors. It takes over from `oldPids`, and sends them `oldSignal`. */
  async start(oldPids: number[], oldSignal: WorkerOrders['oldSignal']): Promise<void> {
    const cliSocket = join(this.folder, String(++this.started));
    const child = new Child(this.plan, { cliSocket, oldPids, oldSignal });
    const former = this.children.at(0);
    // The former one may end before the new one's report has come.
    this.replacing = former;
    const { error, logs } = await child.outcome();
    this.replacing = undefined;
    this.startupLogs = logs;
    if (error !== null) {
      if (former?.alive === false) this.onLost(1);
      throw new Error(error);
    }
    this.children = [child, ...this.children.filter(({ alive }) => alive)];
    void child.ended.then((code) => this.onEnd(child, code));
  }

  reload(hard: boolean): Promise<boolean> {
    const { notify } = this.plan;
    const result = this.turn.then(async () => {
      if (this.stopping) return false;
      notify?.('RELOADING', 'starting a new worker');
      const succeeded = await this.replace(hard);
      countReload(this.reloads, succeeded);
      notify?.('READY', succeeded ? 'serving' : 'the last reload failed');
      return succeeded;
    });
    this.turn = result;
    return result;
  }

  signal(signal: NodeJS.Signals): void {
    for (const child of this.children) child.process.kill(signal);
  }

  /** Resolves when every worker has ended. */
  async stop(signal: NodeJS.Signals): Promise<void> {
    this.stopping = true;
    await this.turn;
    this.signal(signal);
    await Promise.all(this.children.map(({ ended }) => ended));
  }

  private async replace(hard: boolean): Promise<boolean> {
    try {
      await this.start([this.current.pid], hard ? 'SIGTERM' : 'SIGUSR1');
    } catch (error) {
      for (const line of messageOf(error).split('\n')) this.diagnostics.error('config', line);
      this.diagnostics.warn('config', 'the last good configuration keeps serving');
      return false;
    }
    for (const child of this.children.slice(1))
      if (++child.reloads > this.plan.maxReloads || hard) child.process.kill('SIGTERM');
    return true;
  }

  private onEnd(child: Child, code: number): void {
    if (child !== this.current) this.children = this.children.filter((one) => one !== child);
    else if (!this.stopping && child !== this.replacing) this.onLost(code);
  }
}
