// Runs the hooks of one stream's filters, and turns what they throw into a failure of that stream.
import { messageOf } from '../base/diagnostics.js';
import { Failure } from '../http/failure.js';
import type { BodySink } from '../http/mux.js';
import type { Hook } from '../rules/observer.js';
import {
  Verdict,
  type Attempt,
  type BodyTransform,
  type Filter,
  type FilterHooks,
} from './filter.js';
import type { Stream } from './stream.js';

enum Turn {
  None,
  /** A hook is running. A resume from within it cancels the pause that it is about to ask for. */
  Running,
  Paused,
}

export class FilterChain {
  requestTransforms: BodyTransform[] | null = null;
  responseTransforms: BodyTransform[] | null = null;
  /** They are attached after the cluster's own. */
  afterCluster: Filter[] | null = null;
  private readonly hooks: FilterHooks[] = [];
  private readonly filters: Filter[] = [];
  /** How many filters have seen the request, and the response. */
  private requestsRun = 0;
  private responsesRun = 0;
  private turn = Turn.None;
  /** The names of a former route's filters that have had their turn, which the next route's do not get again. */
  private passed: string[] | null = null;
  /** The filter that was asked last, and about what. */
  private asked = 0;
  private hook: Hook = 'request';

  constructor(private readonly stream: Stream) {
    const { request } = stream;
    if (request !== null) request.sentFields = request.headers.fields.slice();
  }

  attach(filters: readonly Filter[]): void {
    for (let i = 0; i < filters.length && !this.stream.over; i++) {
      if (this.passed?.includes(filters[i].name)) continue;
      try {
        const hooks = filters[i].attach(this.stream);
        if (hooks === null) continue;
        this.hooks.push(hooks);
        this.filters.push(filters[i]);
      } catch (error) {
        this.blame(filters[i].name, error);
      }
    }
  }

  /** Ends the filters after the one that has the request. Returns false, and ends none, if that is not one of `ofRoute`. */
  leaveRoute(ofRoute: readonly Filter[]): boolean {
    const filter = this.filters[this.asked];
    const place = ofRoute.indexOf(filter.original ?? filter);
    if (place < 0) return false;
    this.passed ??= [];
    for (const { name } of ofRoute.slice(0, place + 1)) this.passed.push(name);
    this.filters.splice(this.asked + 1);
    for (const hooks of this.hooks.splice(this.asked + 1)) hooks.onEnd?.(this.stream);
    return true;
  }

  /** Ends all the filters that routing has brought. Those of the next route each have their turn. */
  leaveAllBut(ofListener: readonly Filter[]): void {
    const first = this.filters.findIndex((filter) => !ofListener.includes(filter));
    this.passed = null;
    if (first < 0) return;
    this.requestsRun = first;
    this.asked = Math.max(0, first - 1);
    this.filters.splice(first);
    for (const hooks of this.hooks.splice(first).reverse()) hooks.onEnd?.(this.stream);
  }

  /** Returns true when every filter has let the request pass. */
  runRequest(): boolean {
    while (this.requestsRun < this.hooks.length) {
      const index = this.requestsRun++;
      if (this.hooks[index].onRequest !== undefined && !this.ask(index, true)) return false;
    }
    return true;
  }

  runResponse(): boolean {
    while (this.responsesRun < this.hooks.length) {
      const index = this.hooks.length - ++this.responsesRun;
      if (this.hooks[index].onResponse !== undefined && !this.ask(index, false)) return false;
    }
    return true;
  }

  /** Ends a pause. Returns whether there was one, so that the chain must be run again. */
  release(): boolean {
    const paused = this.turn === Turn.Paused;
    this.turn = Turn.None;
    if (paused) this.stream.observer?.leaveFilter(this.filters[this.asked], this.hook);
    return paused;
  }

  /** The filter that has the request answers it: only those before it will see the response. */
  turnBack(): void {
    this.stream.observer?.leaveFilter(this.filters[this.asked], 'request');
    this.turn = Turn.None;
    this.responsesRun = this.hooks.length - this.asked;
  }

  /** Runs work that a filter has left for later, as if it were one of its hooks. */
  guard(work: () => void, name = this.filters[this.asked].name): void {
    try {
      if (!this.stream.over) work();
    } catch (error) {
      this.blame(name, error);
    }
  }

  onConnect(attempt: Attempt): void {
    for (let i = 0; i < this.hooks.length && !this.stream.over; i++) {
      try {
        this.hooks[i].onConnect?.(this.stream, attempt);
      } catch (error) {
        this.blame(this.filters[i].name, error);
      }
    }
  }

  onAttempt(attempt: Attempt): void {
    for (let i = 0; i < this.hooks.length && !this.stream.over; i++) {
      try {
        this.hooks[i].onAttempt?.(this.stream, attempt);
      } catch (error) {
        this.blame(this.filters[i].name, error);
      }
    }
  }

  onAttemptEnd(attempt: Attempt): void {
    for (let i = this.hooks.length - 1; i >= 0; i--) {
      try {
        this.hooks[i].onAttemptEnd?.(this.stream, attempt);
      } catch (error) {
        this.report(this.filters[i].name, error);
      }
    }
  }

  onSend(): void {
    const response = this.stream.response;
    for (let i = this.hooks.length - 1; i >= 0 && this.stream.response === response; i--) {
      try {
        if (this.hooks[i].onSend === undefined) continue;
        this.stream.observer?.enterFilter(this.filters[i], 'send');
        this.hooks[i].onSend?.(this.stream);
        this.stream.observer?.leaveFilter(this.filters[i], 'send');
      } catch (error) {
        this.blame(this.filters[i].name, error);
      }
    }
  }

  onEnd(): void {
    for (let i = this.hooks.length - 1; i >= 0; i--) {
      try {
        this.hooks[i].onEnd?.(this.stream);
      } catch (error) {
        this.report(this.filters[i].name, error);
      }
    }
  }

  /** The sink that leads through the transforms, in the order that they were asked for, to `last`. */
  pipe(transforms: readonly BodyTransform[], last: BodySink): BodySink {
    let first = last;
    const guard = (work: () => void): void => this.guard(work, 'payload');
    guard(() => (first = transforms.reduceRight((next, transform) => transform(next), last)));
    return {
      data: (buffer, start, end) => guard(() => first.data(buffer, start, end)),
      end: (trailers) => guard(() => first.end(trailers)),
    };
  }

  private ask(index: number, request: boolean): boolean {
    const { stream } = this;
    const hooks = this.hooks[index];
    try {
      const hook = request ? 'request' : 'response';
      this.turn = Turn.Running;
      this.asked = index;
      this.hook = hook;
      stream.observer?.enterFilter(this.filters[index], hook);
      const verdict = request ? hooks.onRequest?.(stream) : hooks.onResponse?.(stream);
      if (request && this.responsesRun > 0) return false;
      const paused = verdict === Verdict.Pause && this.turn === Turn.Running;
      this.turn = paused ? Turn.Paused : Turn.None;
      if (!paused) stream.observer?.leaveFilter(this.filters[index], hook);
      return !paused && !stream.over;
    } catch (error) {
      this.blame(this.filters[index].name, error);
      return false;
    }
  }

  blame(name: string, error: unknown): void {
    this.report(name, error);
    this.stream.fail(new Failure('internal_error', `filter ${name} threw`));
  }

  private report(name: string, error: unknown): void {
    this.stream.listener.diagnostics.error('filter', `${name}: ${messageOf(error)}`);
  }
}
