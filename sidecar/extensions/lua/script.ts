// A LuaScript resource at work: one Lua state, what it has registered, and its tasks.
import { SystemClock, type Clock } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { readBytes, unmarked } from '../../base/text.js';
import { mailSendersOf } from '../../filters/log/mail-senders.js';
import { StateLogger } from '../../filters/log/state-log.js';
import type { LuaChunk, LuaHttpClient, LuaLimits, LuaScript } from '../../model/generated/types.js';
import { FieldError, within, type ResourceOf } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { PatternSet } from '../../rules/patterns/set.js';
import type { Engine } from '../../runtime/engine.js';
import type { Exchange } from '../../stream/exchange.js';
import type { Shared } from '../../stream/listener.js';
import { globalsOf } from './api/core.js';
import { Proxies } from './api/proxies.js';
import { Revisions } from './api/revisions.js';
import { Job, startJob } from './vm/job.js';
import { decode, type Ref, type Value } from './vm/values.js';
import { Vm } from './vm/vm.js';
import type { LuaKeyword } from './keywords/table.js';
import { LIBRARIES, PRELUDE } from './vm/prelude.js';
import type { RunningScript } from './runner.js';

const MIB = 2 ** 20;
/** The engine starts with this much. */
const LEAST_MIB = 16;
const MOST_MIB = 2047;
const MAX_TASKS = 10_000;
/** Sockets, requests and subscriptions. */
const MAX_OPEN = 4096;
const MAX_LOG_LENGTH = 4096;
const MAX_RETRIES = 100;
const LOAD_TIMEOUT = 10_000;
const LEVELS = ['error', 'error', 'error', 'error', 'warn', 'info', 'info', 'debug'] as const;

type Helper = 'preload' | 'configureFilter' | 'callMethod' | 'methodsAmong';

export class Script implements RunningScript {
  readonly name: string;
  /** It is from the sidecar's own files. */
  readonly local: boolean;
  readonly clock: Clock;
  readonly patternSets: Map<string, PatternSet>;
  readonly integerBooleans: boolean;
  readonly httpClient: LuaHttpClient;
  /** Those that its HTTP client trusts, if they are not Node's. */
  readonly authorities: Buffer | undefined;
  readonly vm: Vm;
  readonly timeouts: Record<'session' | 'service' | 'task', number>;
  readonly keywords = new Map<string, LuaKeyword>();
  readonly helpers = {} as Record<Helper, Ref>;
  readonly inits: Ref[] = [];
  readonly proxies = new Proxies(this);
  /** What ends with it. */
  readonly open = new Set<{ close(): void }>();
  phase: 'loading' | 'loaded' | 'running' | 'retired' = 'loading';
  private readonly logger: StateLogger | undefined;
  private readonly logsToMessages: boolean;
  private readonly keepsRevisions: boolean;
  private readonly logsToListeners: boolean;
  private readonly skipsErrors: boolean;
  /** How often it has called something that HAProxy has and Pillion lacks. */
  private refusals = 0;
  private readonly tasks = new Set<Job>();
  private readonly early: (() => void)[] = [];

  /** Runs its chunks. Without an engine it is only being checked. */
  constructor(
    { name, spec, locate }: ResourceOf<'luaScript'>,
    readonly engine: Engine | null,
    shared: Shared,
  ) {
    // A script that is only being checked must not change the sets that are in force.
    this.patternSets = engine === null ? new Map() : shared.patternSets;
    this.integerBooleans = spec.integerBooleans === true;
    this.name = name;
    this.local = locate !== undefined;
    this.clock = engine?.clock ?? new SystemClock();
    const limits: LuaLimits = spec.limits ?? {};
    const { maxMemoryMib = 128, sessionTimeout = 4000, serviceTimeout = 4000 } = limits;
    if (maxMemoryMib < LEAST_MIB || maxMemoryMib > MOST_MIB)
      throw new FieldError(['limits', 'maxMemoryMib'], `must be from ${LEAST_MIB} to ${MOST_MIB}`);
    if (spec.packagePaths !== undefined && !this.local)
      throw new FieldError(['packagePaths'], 'a pushed script reads no files; give it modules');
    if (spec.source === undefined && spec.chunks === undefined)
      throw new FieldError(['source'], 'a script needs a source, or chunks');
    const unknown = spec.withoutLibraries?.find((one) => !LIBRARIES.includes(one));
    if (unknown !== undefined)
      throw new FieldError(
        ['withoutLibraries'],
        `"${unknown}" is not among ${LIBRARIES.join(', ')}`,
      );
    if (spec.httpClient?.caFile !== undefined && !this.local)
      throw new FieldError(['httpClient', 'caFile'], 'a pushed script reads no files');
    this.httpClient = spec.httpClient ?? {};
    const { caFile } = this.httpClient;
    this.authorities = caFile
      ? within(['httpClient', 'caFile'], () => readBytes(caFile))
      : undefined;
    if ((this.httpClient.retries ?? 0) > MAX_RETRIES)
      throw new FieldError(['httpClient', 'retries'], `can be at most ${MAX_RETRIES}`);
    this.keepsRevisions = spec.envoyApi !== true;
    this.skipsErrors = spec.skipErrors === true;
    this.logsToListeners = spec.logToListeners === true;
    const { log } = spec;
    // A ring or a cluster that a target names is looked for at each line.
    const site = { local: this.local, need: () => {} };
    this.logger = log && within(['log'], () => new StateLogger(log, site));
    this.logsToMessages = spec.logToMessages ?? log === undefined;
    this.timeouts = {
      session: sessionTimeout || Infinity,
      service: serviceTimeout || Infinity,
      task: limits.taskTimeout || Infinity,
    };
    this.vm = new Vm({
      clock: this.clock,
      maxBytes: maxMemoryMib * MIB,
      burstTimeout: LOAD_TIMEOUT,
      mayOpenFiles: this.local,
      print: (line) => engine?.diagnostics.info('lua', decode(line.slice(0, MAX_LOG_LENGTH))),
    });
    try {
      this.runPrelude(spec);
      const envoy = spec.envoyApi ? loadPart(() => import('./envoy/filter.js')) : null;
      const register = envoy?.prepare(this, spec.defaultCluster ?? '');
      spec.chunks?.forEach((chunk, index) => within(['chunks', index], () => this.load(chunk)));
      if (spec.source !== undefined)
        within(['source'], () => this.load({ name: `${name}.lua`, source: spec.source }));
      register?.();
    } catch (error) {
      this.retire();
      throw error;
    }
    this.vm.options.burstTimeout = (limits.burstTimeout ?? 1000) || Infinity;
    this.phase = 'loaded';
  }

  /** Throws where there is none. */
  get liveEngine(): Engine {
    if (this.engine === null) throw new Error('the configuration is not in force yet');
    return this.engine;
  }

  get revisions(): Revisions {
    const { shared } = this.liveEngine;
    return shared.part('server-revisions', () => new Revisions(shared));
  }

  /** The sidecar sends no alerts of its own while the script runs. */
  takeOverMail(): void {
    this.whenRunning(() => {
      const senders = mailSendersOf(this.liveEngine.shared);
      senders.add(this);
      this.admit({ close: () => senders.delete(this) });
    });
  }

  /**
   * Gives `skipped` for an error that its settings let pass. One that HAProxy would not have had is
   * thrown all the same, since the script may have been about to refuse the stream.
   */
  orSkip<T>(what: string, skipped: T, work: () => T): T {
    const { refusals } = this;
    try {
      return work();
    } catch (error) {
      const isOurs = this.refusals !== refusals || this.vm.broken !== null;
      if (!this.skipsErrors || isOurs || messageOf(error).includes('not enough memory'))
        throw error;
      this.engine?.driver.complaints.warn('lua', `${what}: ${messageOf(error)}`);
      return skipped;
    }
  }

  start(): boolean {
    if (this.phase !== 'loaded') return false;
    this.phase = 'running';
    // They are counted from here on.
    if (this.keepsRevisions) void this.revisions;
    const { burstTimeout } = this.vm.options;
    this.vm.options.burstTimeout = LOAD_TIMEOUT;
    try {
      for (const init of this.inits) this.call(init, [], Infinity);
      for (const begin of this.early.splice(0)) begin();
    } catch (error) {
      // Half a set-up could let through what the script is there to stop.
      this.vm.broken = `script "${this.name}" failed to start: ${messageOf(error)}`;
      this.report(this.vm.broken);
      this.close();
      return false;
    } finally {
      this.vm.options.burstTimeout = burstTimeout;
    }
    return true;
  }

  /** Streams that are in it go on, with the sockets that they have. */
  retire(): void {
    this.phase = 'retired';
    for (const task of this.tasks) task.cancel();
    this.tasks.clear();
    this.vm.whenIdle(() => this.close());
  }

  close(): void {
    this.phase = 'retired';
    for (const task of this.tasks) task.cancel();
    for (const one of [...this.open]) one.close();
    this.vm.close();
  }

  /** Runs a function that cannot wait. */
  call(callee: Ref, args: readonly Value[], timeout: number, keepsResult = false): Value {
    const job = new Job(this.vm, callee, args, { timeout, keepsResult });
    job.run();
    return job.result;
  }

  startTask(callee: Ref, args: readonly Value[]): void {
    if (this.tasks.size + this.early.length >= MAX_TASKS)
      throw new Error(`a script can have at most ${MAX_TASKS} tasks`);
    this.whenRunning(() => this.runTask(callee, args));
  }

  whenRunning(work: () => void): void {
    if (this.early.length >= MAX_TASKS) throw new Error('too much waits for the script to start');
    if (this.phase === 'running') work();
    else if (this.phase !== 'retired') this.early.push(work);
  }

  runTask(callee: Ref, args: readonly Value[], onEnd?: () => void): void {
    if (this.phase === 'retired') return;
    const task = startJob(this.vm, callee, args, this.timeouts.task, (error) => {
      this.tasks.delete(task);
      if (error !== null) this.report(`a task of script "${this.name}": ${error}`);
      onEnd?.();
    });
    this.tasks.add(task);
  }

  /** Takes note of something that must be closed. Whoever closes it removes it from `open`. */
  admit(one: { close(): void }): void {
    if (this.open.size >= MAX_OPEN) this.vm.collectGarbage();
    if (this.open.size >= MAX_OPEN)
      throw new Error(`a script can have at most ${MAX_OPEN} sockets and subscriptions`);
    this.open.add(one);
  }

  /** `level` is syslog's. */
  log(level: number, bytes: string, stream?: Exchange): void {
    const { engine } = this;
    const text = bytes.slice(0, MAX_LOG_LENGTH);
    if (LEVELS[level] === undefined) throw new Error('the level must be from 0 to 7');
    if (engine === null) return;
    if (this.logsToMessages) engine.diagnostics[LEVELS[level]]('lua', decode(text));
    // As in HAProxy, a script cannot forge a line with a control character.
    const line = text.replace(/[^ -~\x80-\xff]/g, '.');
    const ofListener = this.logsToListeners && stream?.listener.settings.log;
    if (ofListener) ofListener.writeText(stream, level, line);
    else this.whenRunning(() => this.logger?.send(engine, level, line));
  }

  report(text: string): void {
    this.engine?.diagnostics.error('lua', text.slice(0, MAX_LOG_LENGTH));
  }

  private runPrelude({ packagePaths = [], withoutLibraries = [] }: LuaScript): void {
    const host = this.vm.bind({
      keep: (args) => void (this.helpers[args.text(1) as Helper] = args.callback(2)),
      attribute: (args) => this.proxies.attribute(String(args.value(1))),
      noteRefusal: () => void this.refusals++,
      halted: ({ job }) => job.halted,
      getenv(args) {
        const value = process.env[decode(args.text(1))];
        return typeof value === 'string' ? toByteString(value) : undefined;
      },
    });
    const path = toByteString(packagePaths.map((one) => `${one};`).join(''));
    const prelude = this.vm.compile(Buffer.from(PRELUDE), '[prelude]');
    this.call(prelude, [globalsOf(this), host, this.local, path, withoutLibraries], Infinity);
  }

  private load({ name, source, file, args = [], module }: LuaChunk): void {
    if ((source === undefined) === (file === undefined))
      throw new Error('needs either a source or a file');
    if (file !== undefined && !this.local)
      throw new FieldError(['file'], 'a pushed script reads no files; give its source');
    const text = source ?? unmarked(readBytes(file as string)).toString('latin1');
    // As Lua's own loader does, it skips a byte order mark and a "#!" line.
    const code = text.replace(/^\ufeff?(#.*)?/, '');
    const chunk = this.vm.compile(
      Buffer.from(code, source === undefined ? 'latin1' : 'utf8'),
      name ?? file ?? `${module ?? this.name}.lua`,
    );
    if (module === undefined) this.call(chunk, args.map(toByteString), Infinity);
    else this.call(this.helpers.preload, [toByteString(module), chunk], Infinity);
  }
}
