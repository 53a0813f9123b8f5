// The events at which agents are asked, and the action `send-spoe-group`.
import { Outcome } from '../../rules/context.js';
import type { RuleFeature } from '../../rules/features/feature.js';
import type { Action } from '../../rules/keyword.js';
import { Slot } from '../../rules/slot.js';
import type { StreamOffload } from './offload.js';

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

export const OFFLOAD = new Slot<StreamOffload>();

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
    return ({ state }) => state.get(OFFLOAD)?.sendGroup(owner, engine, group) ?? Outcome.Next;
  },
};

export const spoe: RuleFeature = { actions: [sendSpoeGroup], fetches: [], converters: [] };
