// CLI commands on health checks and agents.
import { isIP } from 'node:net';
import type * as spec from '../../model/generated/types.js';
import { splitServerName } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { changeServer, findServer, fullName } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { Down, type Server } from '../../upstream/server.js';
import { takeHost } from '../config/keywords/server-checks.js';
import { textOf } from '../config/lines.js';
import { endOf, type CliSession, type Command, type Commands } from './command.js';
import { takeServerName } from './names.js';
import type { Setting } from './servers.js';

type Part = 'check' | 'agent';

export const BY_CLI = 'changed from CLI';

// Scripts match on the messages here, so they are HAProxy's.
const NOUNS = { check: 'health', agent: 'agent' };

export function takeOr(words: Words, complaint: string): string {
  if (words.rest().length === 0) throw new Error(complaint);
  return words.take('');
}

/** `end` closes the message. */
function demand(server: Server, part: Part, end = ''): void {
  if (server.health?.[part]) return;
  throw new Error(`${NOUNS[part]} checks are not enabled on this server${end}`);
}

function changed(engine: Engine, server: Server, part: Part, fields: spec.Agent): spec.Server {
  return { [part]: { ...engine.store.get('server', fullName(server))?.spec[part], ...fields } };
}

function field(
  part: Part,
  read: (words: Words, part: Part, session: CliSession) => spec.Agent,
  end?: string,
): Setting {
  return (words, server, session) => {
    const fields = read(words, part, session);
    demand(server, part, end);
    return { fields: changed(session.engine, server, part, fields) };
  };
}

const forceHealth: Setting = (words, server) => {
  if (server.health?.tracked) throw new Error('cannot change health on a tracking server.');
  const state = (['up', 'stopping', 'down'] as const).find((one) => words.accept(one));
  if (state === undefined)
    throw new Error("'set server <srv> health' expects 'up', 'stopping', or 'down'.");
  endOf(words);
  if (server.health !== null) server.health.force('check', state);
  else if (state === 'stopping') demand(server, 'check');
  else server.setDown(Down.Check, state === 'down', BY_CLI);
  return { fields: {} };
};

const forceAgent: Setting = (words, server) => {
  demand(server, 'agent', '.');
  const state = (['up', 'down'] as const).find((one) => words.accept(one));
  if (state === undefined) throw new Error("'set server <srv> agent' expects 'up' or 'down'.");
  endOf(words);
  server.health?.force('agent', state);
  return { fields: {} };
};

/** 0 goes back to the server's own. */
function takePort(words: Words, part: Part): spec.Agent {
  const text = takeOr(words, `set server <b>/<s> ${part}-port requires a port.`);
  if (!/^-?\d+$/.test(text)) throw new Error('provided port is not an integer');
  const port = Number(text);
  if (port < 0 || port > 65_535) throw new Error('provided port is invalid');
  return { port: port || undefined };
}

function takeAddress(words: Words, part: Part, session: CliSession): spec.Agent {
  if (words.rest().length === 0)
    throw new Error(`set server <b>/<s> ${part}-addr requires an address and optionally a port.`);
  const host = takeHost(words);
  if (part === 'check' && session.host.haproxy() !== null && isIP(host) === 0)
    throw new Error(`invalid addr '${host}'`);
  return { host, ...(words.accept('port') && takePort(words, part)) };
}

/** What `set server` can set. */
export const CHECK_SETTINGS: Record<string, Setting> = {
  health: forceHealth,
  agent: forceAgent,
  'check-addr': field('check', takeAddress),
  'check-port': field('check', takePort),
  'agent-addr': field('agent', takeAddress),
  'agent-port': field('agent', takePort),
  'agent-send': field('agent', (words) => ({ send: textOf(words.take('the text')) }), '.'),
};

function pauser(part: Part, paused: boolean): Command {
  return {
    usage: 'BACKEND/SERVER',
    summary: `${paused ? 'pauses' : 'resumes'} a server's ${part === 'check' ? 'health check' : 'agent'}`,
    level: 'admin',
    async run(words, { engine }) {
      const name = takeServerName(words, engine);
      endOf(words);
      await changeServer(engine, name, (server) => {
        if (server.health?.[part]) return changed(engine, server, part, { paused });
        if (paused) return {};
        const subject = part === 'check' ? 'Health check' : 'Agent';
        throw new Error(`${subject} was not configured on this server, cannot enable.`);
      });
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
  const [owner, own] = splitServerName(name);
  if (engine.clusters.live(owner)?.servers.has(own) === false)
    throw new Error(`unable to find required server '${own}' for tracking.`);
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
