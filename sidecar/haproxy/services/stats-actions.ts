// What the stats page's forms do to servers. Each action is a command of the CLI.
import type { RequestHead } from '../../http/message.js';
import type { StatsOptions } from '../../rules/features/stats-options.js';
import { Words } from '../../rules/keyword.js';
import { FLOW_LIMIT } from '../../stream/flow.js';
import type { Cluster } from '../../upstream/cluster.js';
import { checkCommands } from '../cli/checks.js';
import type { CliSession, Commands } from '../cli/command.js';
import { clusterNamed } from '../cli/names.js';
import { serverCommands } from '../cli/servers.js';
import { streamCommands } from '../cli/streams.js';
import type { Asking } from './answers.js';
import { inScope } from './stats-view.js';

const COMMANDS: Commands = { ...serverCommands, ...checkCommands, ...streamCommands };

/** By HAProxy's codes, which the redirect carries. */
export const RESULTS = {
  DONE: 'The change has been made.',
  PART: 'Only some of the servers were changed. The others are gone, or the action does not apply to them.',
  NONE: 'Nothing was changed. Choose an action, and servers that it applies to.',
  ERRP: 'Nothing was changed: there is no such cluster, server or action.',
  EXCD: 'Nothing was changed: the form is too large. Choose fewer servers.',
  DENY: 'Nothing was changed: you may only read this page.',
};

/** By the form's value. One with no label is an older name, which the page does not offer. */
export const ACTIONS = new Map<string, { label?: string; command: string; rest?: string[] }>([
  ['ready', { label: 'Make ready', command: 'set server', rest: ['state', 'ready'] }],
  ['drain', { label: 'Drain', command: 'set server', rest: ['state', 'drain'] }],
  ['maint', { label: 'Put in maintenance', command: 'set server', rest: ['state', 'maint'] }],
  ['dhlth', { label: 'Pause the health check', command: 'disable health' }],
  ['ehlth', { label: 'Resume the health check', command: 'enable health' }],
  ['hrunn', { label: 'Mark as healthy', command: 'set server', rest: ['health', 'up'] }],
  ['hnolb', { label: 'Mark as stopping', command: 'set server', rest: ['health', 'stopping'] }],
  ['hdown', { label: 'Mark as unhealthy', command: 'set server', rest: ['health', 'down'] }],
  ['dagent', { label: 'Pause the agent', command: 'disable agent' }],
  ['eagent', { label: 'Resume the agent', command: 'enable agent' }],
  ['arunn', { label: 'Mark the agent as up', command: 'set server', rest: ['agent', 'up'] }],
  ['adown', { label: 'Mark the agent as down', command: 'set server', rest: ['agent', 'down'] }],
  ['shutdown', { label: 'End all streams', command: 'shutdown sessions server' }],
  ['stop', { command: 'set server', rest: ['state', 'drain'] }],
  ['start', { command: 'set server', rest: ['state', 'ready'] }],
  ['enable', { command: 'enable server' }],
  ['disable', { command: 'disable server' }],
]);

/** Browsers send at least one of these fields with a POST; scripts send neither. */
export function isFromAnotherOrigin({ headers, authority }: RequestHead): boolean {
  const site = headers.get('sec-fetch-site');
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  const origin = headers.get('origin');
  if (origin === undefined) return false;
  return !URL.canParse(origin) || new URL(origin).host !== authority?.toLowerCase();
}

function findCluster({ engine }: CliSession, name: string): Cluster | undefined {
  try {
    return clusterNamed(engine, name);
  } catch {
    return undefined;
  }
}

export async function act(
  context: Asking,
  session: CliSession,
  options: StatsOptions,
): Promise<keyof typeof RESULTS> {
  const { bytes } = context.payload('request');
  // A form that fills the buffer may have been cut short.
  if (bytes.length >= FLOW_LIMIT) return 'EXCD';
  const form = new URLSearchParams(bytes.toString());
  const [owner, chosen, names] = [form.get('b'), form.get('action'), new Set(form.getAll('s'))];
  if (!owner || !chosen || names.size === 0) return 'NONE';
  const cluster = findCluster(session, owner);
  const action = ACTIONS.get(chosen);
  if (!cluster || !action || !inScope(options, cluster.name)) return 'ERRP';
  const known = [...names].filter((name) => cluster.servers.has(name));
  if (known.length === 0) return 'ERRP';
  let changed = 0;
  for (const name of known) {
    const word = Buffer.from(`${cluster.name}/${name}`).toString('latin1');
    try {
      const words = new Words([word, ...(action.rest ?? [])]);
      await session.host.run(action.command, COMMANDS[action.command], words, session, null);
      changed++;
    } catch {
      // It has no such check, or has just gone. The result says so.
    }
  }
  if (changed === 0) return 'NONE';
  return changed === names.size ? 'DONE' : 'PART';
}
