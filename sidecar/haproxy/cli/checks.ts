// CLI commands on health checks and agents.
import type * as spec from '../../model/generated/types.js';
import { splitServerName } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { changeServer, findServer, fullName } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import type { Server } from '../../upstream/server.js';
import { takeHost, takePort } from '../config/keywords/server-checks.js';
import { textOf } from '../config/lines.js';
import { oneOf } from '../config/values.js';
import { endOf, type Command, type Commands } from './command.js';
import { takeServerName } from './names.js';
import type { Setting } from './servers.js';

type Part = 'check' | 'agent';

function demand(server: Server, part: Part): void {
  if (server.health?.[part]) return;
  throw new Error(
    `${part === 'check' ? 'Health' : 'Agent'} checks are not configured on this server.`,
  );
}

function changed(engine: Engine, server: Server, part: Part, fields: spec.Agent): spec.Server {
  demand(server, part);
  return { [part]: { ...engine.store.get('server', fullName(server))?.spec[part], ...fields } };
}

function field(part: Part, read: (words: Words) => spec.Agent, reply?: string): Setting {
  return (words, server, { engine }) => ({
    fields: changed(engine, server, part, read(words)),
    reply,
  });
}

function forced(part: Part, states: readonly ('up' | 'stopping' | 'down')[]): Setting {
  return (words, server) => {
    const state = oneOf(words, states);
    endOf(words);
    if (part === 'check' && server.health?.tracked)
      throw new Error('cannot change health on a tracking server.');
    demand(server, part);
    server.health?.force(part, state);
    return { fields: {} };
  };
}

function takeAddress(words: Words): spec.Agent {
  return { host: takeHost(words), ...(words.accept('port') && { port: takePort(words) }) };
}

/** What `set server` can set. */
export const CHECK_SETTINGS: Record<string, Setting> = {
  health: forced('check', ['up', 'stopping', 'down']),
  agent: forced('agent', ['up', 'down']),
  'check-addr': field('check', takeAddress),
  'check-port': field(
    'check',
    (words) => ({ port: takePort(words) }),
    'health check port updated.',
  ),
  'agent-addr': field('agent', takeAddress),
  'agent-port': field('agent', (words) => ({ port: takePort(words) })),
  'agent-send': field('agent', (words) => ({ send: textOf(words.take('the text')) })),
};

function pauser(part: Part, paused: boolean): Command {
  return {
    usage: 'BACKEND/SERVER',
    summary: `${paused ? 'pauses' : 'resumes'} a server's ${part === 'check' ? 'health check' : 'agent'}`,
    level: 'admin',
    async run(words, { engine }) {
      const name = takeServerName(words, engine);
      endOf(words);
      await changeServer(engine, name, (server) => changed(engine, server, part, { paused }));
      return [];
    },
  };
}

export const checkCommands: Commands = {
  'enable health': pauser('check', false),
  'disable health': pauser('check', true),
  'enable agent': pauser('agent', false),
  'disable agent': pauser('agent', true),
};

function checkTrackable(engine: Engine, name: string): void {
  const { health, settings } = findServer(engine, name);
  const isConfigured = (['file', 'control'] as const).some((source) =>
    [...engine.store.from(source)].some((one) => one.kind === 'server' && one.name === name),
  );
  if (!isConfigured)
    throw new Error(`unable to use ${name} for tracking as it is a dynamic server.`);
  if (!(health?.check || health?.agent || settings.checking?.track))
    throw new Error(
      `unable to use ${name} for tracking as it does not have any check nor agent enabled.`,
    );
}

/** As in HAProxy, the checks on an `add server` line wait for `enable health` and `enable agent`. */
export function withChecksPaused(server: spec.Server, engine: Engine): spec.Server {
  const { name = '', check, agent, track } = server;
  if (track !== undefined)
    checkTrackable(engine, track.includes('/') ? track : `${splitServerName(name)[0]}/${track}`);
  return {
    ...server,
    ...(check && { check: withoutGaps({ ...check, paused: true }) }),
    ...(agent && { agent: withoutGaps({ ...agent, paused: true }) }),
  };
}

/** A field that is there but undefined would hide the cluster's. */
function withoutGaps<T>(fields: T): T {
  return JSON.parse(JSON.stringify(fields)) as T;
}
