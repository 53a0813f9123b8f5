// CLI commands that add, change and delete servers.
import { isIP } from 'node:net';
import type * as spec from '../../model/generated/types.js';
import { formatAddress, parseAddress } from '../../net/address.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import {
  addServer,
  changeServer,
  deleteServer,
  findServer,
  initialWeight,
} from '../../runtime/edits.js';
import { Down, type Server } from '../../upstream/server.js';
import { fullWeight } from '../../admin/server-status.js';
import { newGlobal } from '../config/global.js';
import { finishChecks } from '../config/keywords/server-checks.js';
import { SERVER_OPTIONS, takeServer } from '../config/keywords/servers.js';
import { finishTransport } from '../config/keywords/transport.js';
import type { Whole } from '../config/proxy.js';
import { finishTls } from '../config/tls/servers.js';
import { addressesOf } from '../config/values.js';
import { BY_CLI, CHECK_SETTINGS, takeOr, withChecksPaused } from './checks.js';
import {
  endOf,
  message,
  type CliSession,
  type Command,
  type Commands,
  type Severity,
} from './command.js';
import { takeLiveServer, takeServerName } from './names.js';
import { takeHostName } from './resolvers.js';
import { takeTlsSwitch } from './server-tls.js';

const MAX_WEIGHT = 256;
const STATES = ['ready', 'drain', 'maint'] as const;
/** A server that is added at runtime follows no name, and has no defaults to undo. */
const NOT_DYNAMIC = /^(resolve|init-addr$|redir$|log-|enabled$|stick$|non-stick$)/;

interface Change {
  readonly fields: spec.Server;
  readonly reply?: string;
  /** That of the reply, which is a warning by default. */
  readonly severity?: Severity;
}

export type Setting = (words: Words, server: Server, session: CliSession) => Change;

function isStatic({ cluster }: Server): boolean {
  const { method, mapBased } = cluster.settings.balance;
  return method === 'static_rr' || mapBased;
}

/** Scripts match on the messages here, so they are HAProxy's. */
function takeWeight(words: Words, server: Server, { engine, host }: CliSession): Change {
  const text = takeOr(words, 'Require <weight> or <weight%>.');
  const [, digits, percent, rest] = /^([+-]?\d+)(%?)(.*)$/.exec(text) ?? [];
  if (digits === undefined) throw new Error('Empty weight string empty or preceded by garbage');
  if (rest !== '') throw new Error('Trailing garbage in weight string');
  const initial = initialWeight(engine, server);
  // A pushed server may be heavier than HAProxy's can, and must be able to return to its weight.
  const most = Math.max(MAX_WEIGHT, initial);
  const number = Number(digits);
  if (percent && number < 0) throw new Error('Relative weight must be positive.');
  if (!percent && (number < 0 || number > most))
    throw new Error(`Absolute weight can only be between 0 and ${most} inclusive.`);
  const weight = percent ? Math.min(Math.floor((initial * number) / 100), most) : number;
  if (host.haproxy() !== null && isStatic(server) && weight !== 0 && weight !== initial)
    throw new Error(
      "Backend is using a static LB algorithm and only accepts weights '0%' and '100%'.",
    );
  return { fields: { weight } };
}

/** As on a `server` line: a number, or an offset with its sign. */
function portTextOf({ settings: { address, portOffset } }: Server): string {
  if (address.port !== 0 || portOffset === 0) return String(address.port);
  return portOffset < 0x8000 ? `+${portOffset}` : String(portOffset - 0x10000);
}

function takeAddress(words: Words, server: Server, session: CliSession): Change {
  const old = server.target;
  const host = takeOr(words, 'set server <b>/<s> addr requires an address and optionally a port.');
  const given = words.accept('port') ? words.take('the port') : null;
  if (session.host.haproxy() !== null && isIP(host) === 0)
    throw new Error(`Invalid addr '${host}'`);
  if (old.family === 'unix' && given === null) throw new Error('This server has no port to keep.');
  const oldPort = portTextOf(server);
  const port = given ?? oldPort;
  if (!/^[+-]?\d+$/.test(port)) throw new Error(`problem converting port '${port}' to an int`);
  const isOffset = /^[+-]/.test(port);
  const number = parseBounded(port, -65_535, 65_535);
  if (isOffset && given !== null && server.health?.check?.port === 0)
    throw new Error('A server with a check can have a port offset only if the check has a port.');
  const next = parseAddress(addressesOf(`${host}:${isOffset ? 0 : number}`)[0]);
  const changes = [];
  if (next.host !== old.host) changes.push(`IP changed from '${old.host}' to '${next.host}'`);
  if (port !== oldPort) changes.push(`port changed from '${oldPort}' to '${port}'`);
  if (changes.length === 0) return { fields: {}, reply: 'nothing changed' };
  return {
    fields: { address: formatAddress(next), portOffset: isOffset ? number & 0xffff : undefined },
    reply: `${changes.join(', ')} by 'stats socket command'`,
  };
}

function takeState(words: Words): Change {
  const state = STATES.find((one) => words.accept(one));
  if (state === undefined)
    throw new Error("'set server <srv> state' expects 'ready', 'drain' and 'maint'.");
  return { fields: { state } };
}

/** What the operator has set holds until the server's agent says otherwise. */
function overrule(server: Server, { state, weight }: spec.Server): void {
  if (state !== undefined) server.health?.overruleAgent('ready', BY_CLI);
  if (state === 'maint' && server.health === null) server.setDown(Down.Check, false, BY_CLI);
  if (weight !== undefined && server.overrides.weight !== undefined)
    server.override({ weight: undefined }, BY_CLI);
}

/** What `set server` can set. */
const SETTINGS: Record<string, Setting> = {
  weight: takeWeight,
  ssl: takeTlsSwitch,
  fqdn: takeHostName,
  ...CHECK_SETTINGS,
  state: takeState,
  addr: takeAddress,
};

function setter(usage: string, summary: string, read: Setting): Command {
  return {
    usage: `BACKEND/SERVER ${usage}`.trim(),
    summary,
    level: 'admin',
    async run(words, session) {
      const { engine } = session;
      const name = takeServerName(words, engine);
      let change: Change = { fields: {} };
      await changeServer(engine, name, (server) => {
        change = read(words, server, session);
        endOf(words);
        return change.fields;
      });
      overrule(findServer(engine, name), change.fields);
      const { reply, severity = 'warning' } = change;
      return reply === undefined ? [] : [{ severity, text: reply }];
    },
  };
}

/** As on a `server` line, but with nothing from `default-server`. */
function takeNewServer(words: Words, name: string, { host, engine }: CliSession): spec.Server {
  if (words.rest().length === 0)
    throw new Error("'server' expects <name> and <addr>[:<port>] as arguments.");
  const refused = words.rest().find((word) => word in SERVER_OPTIONS && NOT_DYNAMIC.test(word));
  if (refused !== undefined && host.haproxy() !== null)
    throw new Error(`'${refused}' option is not accepted for dynamic server`);
  const configured = host.haproxy()?.global ?? newGlobal();
  // The guid of a server that has been deleted is free again.
  for (const [guid, owner] of configured.guids)
    if (owner.kind === 'server' && engine.store.get('server', owner.name) === undefined)
      configured.guids.delete(guid);
  const global = { ...configured, tls: { ...configured.tls, running: engine.shared.secrets } };
  const whole: Partial<Whole> = { global, problems: [], notices: [], withoutEffect: new Set() };
  const site = { whole: whole as Whole, place: 'add server' };
  const cluster = engine.store.get('cluster', name.split('/')[0])?.spec ?? {};
  const mode = cluster.mode ?? 'http';
  const checked = finishChecks(takeServer(words, { name }, site), cluster, site);
  const server = withChecksPaused(finishTls(checked, mode, site), engine);
  if (whole.problems?.length) throw new Error(whole.problems.join('\n'));
  if (cluster.balance === 'static_rr' || cluster.hash?.mapBased)
    throw new Error(
      `Backend does not support dynamic servers : backend '${cluster.name}' uses a non dynamic load balancing method.`,
    );
  if (cluster.mode === 'tcp' && server.transport?.protocol)
    throw new Error('MUX protocol is not usable for server.');
  return { ...finishTransport(server, cluster), state: 'maint' };
}

/** Throws if it is not in maintenance. Idle connections alone do not keep a server. */
export function isServerBusy(server: Server): boolean {
  if (server.state !== 'maint') throw new Error('Only servers in maintenance mode can be deleted.');
  return (server.counters?.activeStreams ?? 0) > 0;
}

export const serverCommands: Commands = {
  'enable server': setter('', 'takes a server out of maintenance', () => ({
    fields: { state: 'ready' },
  })),
  'disable server': setter('', 'puts a server in maintenance', () => ({
    fields: { state: 'maint' },
  })),
  'set weight': setter('WEIGHT[%]', "changes a server's weight", takeWeight),
  'set server': setter(
    `${Object.keys(SETTINGS).join('|')} VALUE`,
    'changes a server',
    (words, server, session) => {
      const names = Object.keys(SETTINGS).sort();
      const name = names.find((one) => words.accept(one));
      if (name === undefined)
        throw new Error(`usage: set server <backend>/<server> ${names.join(' | ')}`);
      return SETTINGS[name](words, server, session);
    },
  ),
  'get weight': {
    usage: 'BACKEND/SERVER',
    summary: "a server's weight, and the one that it began with",
    level: 'user',
    run(words, { engine }) {
      const server = takeLiveServer(words, engine);
      endOf(words);
      return [`${Math.ceil(fullWeight(server))} (initial ${initialWeight(engine, server)})`];
    },
  },
  'add server': {
    usage: 'BACKEND/SERVER ADDRESS [OPTION]...',
    summary: 'adds a server, in maintenance',
    level: 'admin',
    async run(words, session) {
      if (words.accept('help')) {
        const names = Object.keys(SERVER_OPTIONS).filter((one) => !NOT_DYNAMIC.test(one));
        return ['List of keywords supported for dynamic server:', ...names];
      }
      const name = takeServerName(words, session.engine);
      await addServer(session.engine, name, () => takeNewServer(words, name, session));
      return message('New server registered.');
    },
  },
  'del server': {
    usage: 'BACKEND/SERVER',
    summary: 'deletes a server that is in maintenance and has nothing in flight',
    level: 'admin',
    async run(words, { engine }) {
      const name = takeServerName(words, engine);
      endOf(words);
      await deleteServer(engine, name, (server) => {
        if (isServerBusy(server))
          throw new Error('Server still has connections attached to it, cannot remove it.');
      });
      return message('Server deleted.');
    },
  },
};
