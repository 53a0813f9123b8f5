// An SPOE engine: sends a stream's messages to an agent, and applies what comes back.
import { randomUUID } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import { Throttle } from '../../base/throttle.js';
import { duration } from '../../filters/fields.js';
import type { FilterKind, FilterSite } from '../../filters/kind.js';
import type * as Notices from '../../filters/log/notices.js';
import type { Spoe } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Filter, FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { compileTemplates, type Template, type Templates } from './messages.js';
import { StreamOffload, type Visit } from './offload.js';
import { ErrorCode, keyOf, type Terms } from './spop/connection.js';
import { LENGTH_BYTES, MIN_FRAME_SIZE, notifyFrame, USUAL_FRAME_SIZE } from './spop/frames.js';
import { Agents, Notification, type Result } from './spop/notification.js';
import { AgentVariables } from './variables.js';

const MAX_FRAME_SIZE = 1024 * 1024;
const MAX_WAITING = 10_000;

function termsOf(spec: Spoe): Terms {
  const { maxFrameSize = USUAL_FRAME_SIZE, maxWaitingFrames = 20, idleTimeout } = spec;
  if (maxFrameSize < MIN_FRAME_SIZE || maxFrameSize > MAX_FRAME_SIZE)
    throw new FieldError(['maxFrameSize'], `must be from ${MIN_FRAME_SIZE} to ${MAX_FRAME_SIZE}`);
  if (maxWaitingFrames > MAX_WAITING)
    throw new FieldError(['maxWaitingFrames'], `can be at most ${MAX_WAITING}`);
  return {
    engineId: randomUUID(),
    maxFrameSize,
    maxWaiting: maxWaitingFrames,
    helloTimeout: duration(['helloTimeout'], spec.helloTimeout ?? 5000),
    idleTimeout: idleTimeout === undefined ? undefined : duration(['idleTimeout'], idleTimeout),
  };
}

export class Engine implements Filter {
  readonly name: string;
  readonly events = { answered: 0, error: 0, timeout: 0 };
  readonly owner: string;
  readonly ofListener: boolean;
  readonly hasClusterEvents: boolean;
  readonly templates: Templates;
  private readonly cluster: string;
  private readonly timeout: number;
  private readonly terms: Terms;
  private readonly agents: Agents;
  private readonly variables: AgentVariables;
  private readonly log: Notices.Notices | null;
  private warnings: Throttle | null = null;

  constructor(
    private readonly spec: Spoe,
    site: FilterSite,
  ) {
    if (spec.cluster === undefined) throw new FieldError(['cluster'], 'is required');
    if (site.holder === 'route')
      throw new FieldError([], 'belongs to a listener or a cluster, and not to a route');
    site.need(['cluster'], { kind: 'cluster', name: spec.cluster });
    this.name = site.name;
    this.owner = site.ruleSite([], 'request').owner ?? '';
    this.ofListener = site.holder === 'listener';
    this.cluster = spec.cluster;
    this.timeout = duration(['timeout'], spec.timeout ?? 1000, 0) || Infinity;
    this.terms = termsOf(spec);
    this.agents = new Agents(this.terms);
    this.variables = new AgentVariables(spec, site.name);
    this.templates = compileTemplates(spec, site);
    this.hasClusterEvents =
      this.ofListener && [...this.templates.byEvent.keys()].some((one) => /^backend/.test(one));
    this.log =
      spec.log === undefined
        ? null
        : loadPart(() => import('../../filters/log/notices.js')).noticesOf(
            site,
            'log',
            spec.log,
            spec.logTag,
          );
  }

  attach(stream: Stream): FilterHooks {
    return StreamOffload.of(stream).join(this);
  }

  /** Null if it is over already. `done` runs once the variables are set. */
  notify(
    stream: Stream,
    visit: Visit,
    label: string,
    templates: readonly Template[],
    done: () => void,
  ): Notification | null {
    const startedAt = stream.clock.now;
    const messages = templates.map((template) => template.fill(stream));
    const frame = notifyFrame(stream.id, ++visit.frames, messages);
    const cluster = stream.listener.shared.clusterFor(stream.rootId, this.cluster);
    const progress = { over: false };
    const finish = (result: Result): void => {
      progress.over = true;
      stream.guard(() => this.conclude(stream, visit, label, result, startedAt));
      done();
    };
    if (cluster === undefined) {
      finish({ code: ErrorCode.Resources, detail: 'the cluster does not exist' });
    } else if (frame.length - LENGTH_BYTES > this.terms.maxFrameSize) {
      finish({ code: ErrorCode.TooBig, detail: 'the messages exceed max_frame_size' });
    } else {
      const key = keyOf(stream.id, visit.frames);
      const notification = new Notification(
        this.agents,
        cluster,
        stream.rootId,
        key,
        frame,
        finish,
      );
      notification.start(cluster.hashFor(stream), this.timeout);
      if (!progress.over) return notification;
    }
    return null;
  }

  private conclude(
    stream: Stream,
    visit: Visit,
    label: string,
    result: Result,
    startedAt: number,
  ): void {
    const { variables, events, spec } = this;
    const { clock, listener } = stream;
    const time = Math.round(clock.now - startedAt);
    const code = 'code' in result ? result.code : 0;
    if ('code' in result) {
      events[code === ErrorCode.Timeout ? 'timeout' : 'error']++;
      visit.failed = spec.continueOnError !== true;
      variables.setError(stream, code);
      this.warnings ??= new Throttle(clock, listener.diagnostics);
      this.warnings.warn('filter', `${this.name}: agent at ${this.cluster}: ${result.detail}`);
    } else {
      events.answered++;
      for (const assignment of result) variables.assign(stream, assignment);
    }
    variables.setProcessTime(stream, time);
    variables.setTotalTime(stream, (visit.totalTime += time));
    if (this.log === null || (code === 0 && spec.logErrorsOnly)) return;
    const errors = events.error + events.timeout;
    const figures = `sid=${stream.id} st=${code} ${time} ${errors}/${errors + events.answered}`;
    const line = `SPOE: [${spec.agent ?? this.name}] <${label}> ${figures}`;
    this.log(stream, code === 0 ? 'notice' : 'warning', line);
  }
}

/** Its events come before the rules, which a filter's condition comes after. */
export const conditionRefusal = 'an SPOE filter has its conditions on its messages';

export const create: FilterKind<Spoe> = (spec, site) => new Engine(spec, site);
