// One stream's turns with its agents, one at a time.
import { Outcome, type RuleSetName } from '../../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Engine } from './filter.js';
import type { Template } from './messages.js';
import { EVENTS, OFFLOAD, type EventName } from './rules.js';
import type { Notification } from './spop/notification.js';

const FIRST_OF_CLUSTER = EVENTS.indexOf('backend_tcp_request');
const FIRST_OF_RESPONSE = EVENTS.indexOf('server_session');

/** What one engine has done for the stream. */
export interface Visit {
  readonly engine: Engine;
  /** The index of its next event. */
  next: number;
  frames: number;
  totalTime: number;
  failed: boolean;
}

/** Sends the cluster's events where it has no rules that would. */
const AFTER_CLUSTER: Filter = {
  name: 'spoe',
  attach: () => ({
    onRequest: (stream: Stream) => StreamOffload.of(stream).pass('backend_http_request'),
  }),
};

function eventBefore(set: RuleSetName, ofListener: boolean): EventName {
  switch (set) {
    case 'tcpRequestContent':
      return ofListener ? 'frontend_tcp_request' : 'backend_tcp_request';
    case 'httpRequest':
      return ofListener ? 'frontend_http_request' : 'backend_http_request';
    case 'tcpResponseContent':
      return 'tcp_response';
    case 'httpResponse':
      return 'http_response';
  }
}

/** A stream's SPOE filters. `reach` and `sendGroup` give Wait until the agents have answered, and then Next. */
export class StreamOffload {
  private readonly visits: Visit[] = [];
  private turn: 'none' | 'event' | 'group' = 'none';
  /** Null once the turn has its result. */
  private notification: Notification | null = null;
  /** That of the rules, which is set aside during a turn. */
  private deadline = -1;

  private constructor(private readonly stream: Stream) {
    const hooks = (stream.state.beforeRules ??= []);
    hooks.push((set, ofListener) => this.reach(eventBefore(set, ofListener)));
  }

  static of(stream: Stream): StreamOffload {
    const { state } = stream;
    return state.get(OFFLOAD) ?? state.set(OFFLOAD, new StreamOffload(stream));
  }

  join(engine: Engine): FilterHooks {
    const next = engine.ofListener ? 0 : FIRST_OF_CLUSTER;
    this.visits.push({ engine, next, frames: 0, totalTime: 0, failed: false });
    if (engine.hasClusterEvents) this.stream.attachAfterCluster(AFTER_CLUSTER);
    return {
      onRequest: () =>
        this.pass(engine.ofListener ? 'frontend_http_request' : 'backend_http_request'),
      onResponse: () => this.pass('http_response'),
      onEnd: () => this.notification?.cancel(),
    };
  }

  /** As `reach`, for a filter's hook. */
  pass(event: EventName): Verdict {
    if (this.reach(event) === Outcome.Next) return Verdict.Continue;
    this.stream.awaitPayload(Infinity, () => {
      if (this.pass(event) === Verdict.Continue) this.stream.resume();
    });
    return Verdict.Pause;
  }

  /** Sends what is due up to this event. */
  reach(event: EventName): Outcome {
    if (this.turn === 'event' && this.settle() === Outcome.Wait) return Outcome.Wait;
    const last = EVENTS.indexOf(event);
    for (let index = last < FIRST_OF_RESPONSE ? 0 : FIRST_OF_RESPONSE; index <= last; index++) {
      for (const visit of this.visits) {
        if (visit.next > index) continue;
        visit.next = index + 1;
        const due = this.dueAt(EVENTS[index], visit);
        if (due.length === 0) continue;
        const label = `EVENT:on-${EVENTS[index].replaceAll('_', '-')}`;
        if (this.send('event', visit, label, due) === Outcome.Wait) return Outcome.Wait;
      }
    }
    return Outcome.Next;
  }

  sendGroup(owner: string, name: string, group: string): Outcome {
    if (this.turn === 'group') return this.settle();
    const visit = this.visits.findLast(
      ({ engine }) => engine.owner === owner && engine.name === name,
    );
    const templates = visit?.engine.templates.byGroup.get(group) ?? [];
    if (visit === undefined || visit.failed || templates.length === 0) return Outcome.Next;
    return this.send('group', visit, `GROUP:${group}`, templates);
  }

  private dueAt(event: EventName, { engine, failed }: Visit): readonly Template[] {
    const { stream } = this;
    const templates = engine.templates.byEvent.get(event);
    if (templates === undefined || failed) return [];
    if (event.includes('http') && stream.mode !== 'http') return [];
    if (event === 'server_session' && stream.attempt === null) return [];
    return templates.filter(({ holds }) => holds(stream));
  }

  private send(
    turn: 'event' | 'group',
    visit: Visit,
    label: string,
    templates: readonly Template[],
  ): Outcome {
    const { stream } = this;
    const notification = visit.engine.notify(stream, visit, label, templates, () => {
      if (this.notification === null) return;
      this.notification = null;
      stream.wake();
    });
    if (notification === null) return Outcome.Next;
    this.turn = turn;
    this.notification = notification;
    this.deadline = stream.state.deadline;
    stream.state.deadline = Infinity;
    return Outcome.Wait;
  }

  private settle(): Outcome {
    if (this.notification !== null) return Outcome.Wait;
    this.turn = 'none';
    this.stream.state.deadline = this.deadline;
    return Outcome.Next;
  }
}
