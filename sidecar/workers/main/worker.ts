// One worker's process, as the main process sees it.
import { fork, type ChildProcess } from 'node:child_process';
import type { SidecarView } from '../../admin/sidecar-view.js';
import { Channel, type Handlers } from '../channel.js';
import type { MainCalls, ToWorker, WorkerCalls } from '../protocol.js';
import { Ledger, type Sums } from './ledger.js';
import { TableFeeds } from './tables.js';

/** It is ended when it has let this many looks, one a second, go by without an answer. */
const MAX_SILENCE = 20;

export class Worker {
  state: 'starting' | 'joining' | 'serving' = 'starting';
  readonly channel: ToWorker;
  readonly ledger: Ledger;
  readonly feeds: TableFeeds;
  /** Resolves to how it has ended, in words. */
  readonly ended: Promise<string>;
  private readonly child: ChildProcess;
  private cause: string | null = null;
  private silence = 0;
  private reporting: Promise<void> | null = null;

  constructor(
    /** From 1. A replacement has the same. */
    readonly number: number,
    sidecar: SidecarView,
    sums: Sums,
    handlers: Omit<Handlers<MainCalls>, 'tables'>,
  ) {
    this.ledger = new Ledger(sidecar, sums);
    this.feeds = new TableFeeds(sidecar.engine.shared, () => this.channel.tell('tablesChanged'));
    this.child = fork(process.argv[1], ['worker'], {
      serialization: 'advanced',
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      // The main process exports the sums.
      env: { ...process.env, PILLION_WORKER: String(number), OTEL_METRICS_EXPORTER: 'none' },
    });
    this.channel = new Channel<WorkerCalls, MainCalls>(this.child, {
      ...handlers,
      tables: (writes) => this.feeds.exchange(writes),
    });
    this.ended = new Promise<string>((resolve) => {
      this.child.on('error', (error) => resolve(error.message));
      this.child.on('exit', (code, signal) => resolve(signal ?? `exit code ${code}`));
    }).then((how) => {
      this.channel.close();
      this.ledger.clearGauges();
      this.feeds.close();
      return this.cause ?? how;
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** Never rejects. `asked`: somebody is about to read the figures. */
  async collect(asked: boolean): Promise<void> {
    try {
      if (asked) await this.channel.call('syncTables');
      this.ledger.enter(await this.channel.call('report', asked));
      this.silence = 0;
    } catch {
      // It has ended, which `ended` tells.
    }
  }

  /** As `collect`, unless the last such call is still unanswered. */
  poll(): void {
    if (this.state === 'starting') return;
    this.reporting ??= this.collect(false).finally(() => (this.reporting = null));
  }

  look(): void {
    if (++this.silence > MAX_SILENCE) this.kill(`no answer for ${MAX_SILENCE} s`);
    else this.poll();
  }

  kill(cause: string): void {
    this.cause ??= cause;
    this.child.kill('SIGKILL');
  }
}
