// Where rules give way to SPOE agents: before each rule set, and at `send-spoe-group`.
import { Outcome, type Step } from '../../rules/context.js';
import type { RuleFeature } from '../../rules/features/feature.js';
import type { Action } from '../../rules/keyword.js';

/** In a stream's order. */
export const EVENTS = [
  'client_session',
  'frontend_tcp_request',
  'frontend_http_request',
  'backend_tcp_request',
  'backend_http_request',
  'server_session',
  'tcp_response',
  'http_response',
] as const;

export type EventName = (typeof EVENTS)[number];

/** A stream's SPOE filters. Each method gives Wait until the agents have answered, and then Next. */
export interface Offload {
  /** They join the stream after its cluster's filters. What a filter is, only the layers above know. */
  readonly lastFilters: readonly { readonly name: string }[];
  /** Sends what is due up to this event. */
  reach(event: EventName): Outcome;
  sendGroup(owner: string, engine: string, group: string): Outcome;
}

export function afterEvent(event: EventName, steps: readonly Step[]): Step[] {
  return steps.map(
    (step) => (context) =>
      context.state.offload?.reach(event) === Outcome.Wait ? Outcome.Wait : step(context),
  );
}

const sendSpoeGroup: Action = {
  names: ['send-spoe-group'],
  args: 'FILTER GROUP',
  summary: "Sends a group of an SPOE filter's messages, and waits for the agent's answer.",
  phases: ['content', 'response-content', 'request', 'response'],
  compile(words, { owner = '', filters, origin }) {
    const engine = words.take("the filter's name");
    const group = words.take("the group's name");
    const spec = filters.find(({ name = 'spoe', spoe }) => spoe && name === engine)?.spoe;
    // These rules are a cluster's even in a `listen`, whose filters are its listener's.
    if (spec === undefined && origin !== 'tcp-res-cont')
      throw new Error(`there is no SPOE filter "${engine}" here`);
    if (spec !== undefined && !spec.groups?.some(({ name }) => name === group))
      throw new Error(`filter "${engine}" has no group "${group}"`);
    return ({ state }) => state.offload?.sendGroup(owner, engine, group) ?? Outcome.Next;
  },
};

export const spoe: RuleFeature = { actions: [sendSpoeGroup], fetches: [], converters: [] };
