// Sheds load in steps as memory runs short, so that the kernel does not end every stream at once.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { Failure } from '../../http/failure.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../../stream/filter.js';
import { Stream } from '../../stream/stream.js';
import type { Server } from '../../upstream/server.js';
import type { Engine } from '../engine.js';
import { V8Heap, type Heap } from './heap.js';
import { MemoryRoom } from './room.js';
import type { MemorySource } from './source.js';

enum Step {
  None,
  CloseIdle,
  Refuse,
  EndStreams,
}

/** By step: the share of the limit at which it begins, and that below which it ends. */
const STEPS = [
  { from: 0, until: 0, does: 'no load is shed' },
  { from: 0.8, until: 0.75, does: 'closing idle connections' },
  { from: 0.9, until: 0.85, does: 'refusing new requests and connections' },
  { from: 0.95, until: 0.95, does: 'ending the oldest streams' },
];

const LOOK_EVERY = 100;
const LOOK_EVERY_WHEN_SHORT = 25;
/** A connection that was in use this lately may have a request on its way. */
const IDLE_AFTER = 1000;
/** Within one step, sweeps take at most a tenth of the time, and come no more often than this. */
const SWEEP_EVERY = 1000;
const SWEEP_EVERY_WHEN_ENDING = 100;
/** Trims take at most a two-hundredth of the time, and come no more often than this. */
const TRIM_EVERY = 5000;
const SHARE_TO_END = 0.1;
/** After this long a step ends where it began, and refusing gives way to ending streams. */
const PATIENCE = 10_000;
/** If it still refuses then, what fills the memory is not load, and only a new process helps. */
const STUCK_AFTER = 30_000;

const REFUSAL: FilterHooks = {
  onRequest(stream) {
    stream.fail(new Failure('overloaded', 'memory is short', 'unsent'));
    return Verdict.Continue;
  },
};

/** It is a filter that lies dormant, so streams pay for it only while they are refused. */
export class MemoryGuard implements Filter, TimerOwner {
  readonly name = 'memory';
  readonly events = { pressure: 0, closed_idle: 0, refused: 0, ended: 0 };
  dormant = true;
  /** It has refused all work for so long that it will not recover by itself. */
  stuck = false;
  onStuck: (() => void) | null = null;
  private sheddingSince = Infinity;
  private refusingSince = Infinity;
  private step = Step.None;
  private sweptAt = -Infinity;
  private sweepTook = 0;
  private nextTrimAt = 0;
  private readonly timer: Timer;

  /** It must be made before any listener is applied. */
  constructor(
    private readonly engine: Engine,
    readonly source: MemorySource,
    private readonly heap: Heap = new V8Heap(),
  ) {
    engine.shared.filters.push(engine.shared.part('memory', () => this));
    engine.store.room = new MemoryRoom(engine, source, heap);
    this.timer = new Timer(engine.clock, this);
    this.timer.start(LOOK_EVERY);
  }

  attach({ listener }: FilterStream): FilterHooks | null {
    if (this.dormant || this.engine.shared.gate.exempt.has(listener.name)) return null;
    this.events.refused++;
    return REFUSAL;
  }

  onTimerException(): void {
    this.timer.start(LOOK_EVERY);
  }

  onTimer(): void {
    const { clock } = this.engine;
    let share = this.measure();
    const step = this.stepFor(share);
    const rest = step === Step.EndStreams ? SWEEP_EVERY_WHEN_ENDING : SWEEP_EVERY;
    const wait = step > this.step ? 2 * this.sweepTook : Math.max(rest, 9 * this.sweepTook);
    const sweeps = step !== Step.None && clock.now - this.sweptAt >= wait;
    if (sweeps) {
      // Garbage is no reason to refuse anybody.
      const before = clock.tick();
      this.heap.collect();
      this.sweptAt = clock.tick();
      this.sweepTook = this.sweptAt - before;
      share = this.measure();
    }
    this.enter(this.stepFor(share), share);
    if (sweeps && this.step >= Step.CloseIdle) {
      this.closeIdle();
      this.engine.shared.shrinkParts();
    }
    if (sweeps && this.step === Step.EndStreams) this.endOldest();
    if (clock.now >= this.nextTrimAt) this.trim();
    this.noteIfStuck();
    this.timer.start(share >= STEPS[Step.CloseIdle].until ? LOOK_EVERY_WHEN_SHORT : LOOK_EVERY);
  }

  close(): void {
    this.timer.cancel();
  }

  /** The limit is read each time, since a pod can be resized in place. */
  private measure(): number {
    const limit = this.source.limit();
    const used = this.source.used() || 0;
    this.heap.fit(limit * STEPS[Step.CloseIdle].from - used);
    return Math.max((used - this.heap.spare()) / limit, this.heap.used() / this.heap.limit);
  }

  private stepFor(share: number): Step {
    const { now } = this.engine.clock;
    const reached = STEPS.findLastIndex(({ from }) => share >= from);
    if (now - this.refusingSince >= PATIENCE)
      return reached >= Step.Refuse ? Step.EndStreams : reached;
    // What the process needs at rest may lie between a step's two marks.
    if (this.step === Step.CloseIdle && now - this.sheddingSince >= PATIENCE) return reached;
    const held = STEPS.findLastIndex(({ until }, step) => step <= this.step && share >= until);
    return Math.max(reached, held);
  }

  /** A burst that ends below the first step brings no sweep, and malloc would keep its buffers for good. */
  private trim(): void {
    const { clock } = this.engine;
    const before = clock.tick();
    this.heap.trim();
    const took = clock.tick() - before;
    this.nextTrimAt = before + Math.max(200 * took, TRIM_EVERY);
  }

  private noteIfStuck(): void {
    const { clock, diagnostics } = this.engine;
    const stuck = clock.now - this.refusingSince >= STUCK_AFTER;
    if (stuck === this.stuck) return;
    this.stuck = stuck;
    if (!stuck) return;
    diagnostics.error(
      'memory',
      `shedding load for ${STUCK_AFTER / 1000} s has not freed enough: restart the process, or raise its limit`,
    );
    this.onStuck?.();
  }

  private enter(step: Step, share: number): void {
    if (step === this.step) return;
    const { shared, driver, diagnostics, clock } = this.engine;
    const message = `${Math.round(share * 100)}% of the limit is in use: ${STEPS[step].does}`;
    if (step > this.step) driver.complaints.warn('memory', message);
    else if (step === Step.None) diagnostics.info('memory', message);
    if (this.step === Step.None) this.events.pressure++;
    this.step = step;
    this.dormant = step < Step.Refuse;
    this.sheddingSince = step === Step.None ? Infinity : Math.min(this.sheddingSince, clock.now);
    this.refusingSince = this.dormant ? Infinity : Math.min(this.refusingSince, clock.now);
    shared.gate.shut = !this.dormant;
    shared.gate.wake();
  }

  private closeIdle(): void {
    const { listeners, clusters, clock } = this.engine;
    const failure = new Failure('overloaded', 'memory is short');
    for (const connection of [...listeners.ports.connections()]) {
      const { streams, session } = connection;
      // A client expects a close after a response, but not before its first.
      const spared = session.streams === 0 && this.step < Step.EndStreams;
      const busy = streams.length > 0 || connection.delivering === true;
      if (spared || busy || clock.now - session.idleSince < IDLE_AFTER) continue;
      connection.kill(failure);
      this.events.closed_idle++;
    }
    for (const { servers } of clusters.running.values())
      for (const server of servers.values()) this.emptyPool(server);
  }

  private emptyPool(server: Server): void {
    const { counters, idleConnections, load } = server;
    // Closing a busy HTTP/2 connection would only make another open beside it.
    if (!counters?.activeConnections || (idleConnections === 0 && load > 0)) return;
    const before = counters.activeConnections;
    for (const subpool of [server.pool.usual, ...server.pool.subpools.values()]) {
      if (subpool.closed) continue;
      subpool.close();
      // It is to keep connections again.
      subpool.closed = false;
    }
    this.events.closed_idle += before - counters.activeConnections;
  }

  private endOldest(): void {
    const streams = [...this.engine.listeners.ports.connections()]
      .flatMap((connection) => connection.streams)
      .filter((stream): stream is Stream => stream instanceof Stream && !stream.over)
      .sort((one, other) => one.startedAt - other.startedAt);
    for (const stream of streams.slice(0, Math.ceil(streams.length * SHARE_TO_END))) {
      stream.fail(new Failure('overloaded', 'it was ended to free memory'));
      this.events.ended++;
    }
  }
}
