// CLI commands that add, change and delete servers.
import type * as spec from '../../model/generated/types.js';
import { formatAddress, parseAddress, type Address } from '../../net/address.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import { addServer, changeServer, deleteServer, initialWeight } from '../../runtime/edits.js';
import type { Server } from '../../upstream/server.js';
import { newGlobal } from '../config/global.js';
import { finishChecks } from '../config/keywords/server-checks.js';
import { takeServer } from '../config/keywords/servers.js';
import { finishTransport } from '../config/keywords/transport.js';
import type { Whole } from '../config/proxy.js';
import { finishTls } from '../config/tls/servers.js';
import { addressesOf, oneOf, takeKeyword } from '../config/values.js';
import { CHECK_SETTINGS, withChecksPaused } from './checks.js';
import { endOf, message, type CliSession, type Command, type Commands } from './command.js';
import { takeLiveServer, takeServerName } from './names.js';
import { takeHostName } from './resolvers.js';
import { takeTlsSwitch } from './server-tls.js';

const MAX_WEIGHT = 256;

interface Change {
  readonly fields: spec.Server;
  readonly reply?: string;
}

export type Setting = (words: Words, server: Server, session: CliSession) => Change;

function takeWeight(words: Words, server: Server, { engine }: CliSession): Change {
  const text = words.take('the weight');
  const initial = initialWeight(engine, server);
  // A pushed server may be heavier than HAProxy's can, and must be able to return to its weight.
  const most = Math.max(MAX_WEIGHT, initial);
  if (!text.endsWith('%')) return { fields: { weight: parseBounded(text, 0, most) } };
  const percent = parseBounded(text.slice(0, -1), 0, 2 ** 31 - 1);
  return { fields: { weight: Math.min(Math.floor((initial * percent) / 100), most) } };
}

function moveTo(old: Address, host: string, port: string | null): Change {
  if (old.family === 'unix' && port === null) throw new Error('This server has no port to keep.');
  const next = parseAddress(
    addressesOf(`${host}:${port === null ? old.port : parseBounded(port, 1, 65_535)}`)[0],
  );
  const changes = [
    next.host === old.host
      ? 'no need to change the addr'
      : `IP changed from '${old.host}' to '${next.host}'`,
  ];
  if (port !== null) {
    changes.push(
      next.port === old.port
        ? 'no need to change the port'
        : `port changed from '${old.port}' to '${next.port}'`,
    );
  }
  return {
    fields: { address: formatAddress(next) },
    reply: `${changes.join(', ')} by 'stats socket command'`,
  };
}

/** What `set server` can set. */
const SETTINGS: Record<string, Setting> = {
  weight: takeWeight,
  ssl: takeTlsSwitch,
  fqdn: takeHostName,
  ...CHECK_SETTINGS,
  state: (words) => ({
    fields: { state: oneOf<spec.ServerState>(words, ['ready', 'drain', 'maint']) },
  }),
  addr(words, { settings }) {
    const host = words.take('the address');
    return moveTo(settings.address, host, words.accept('port') ? words.take('the port') : null);
  },
};

function setter(usage: string, summary: string, read: Setting): Command {
  return {
    usage: `BACKEND/SERVER ${usage}`.trim(),
    summary,
    level: 'admin',
    async run(words, session) {
      const { engine } = session;
      let reply: string | undefined;
      await changeServer(engine, takeServerName(words, engine), (server) => {
        const change = read(words, server, session);
        endOf(words);
        reply = change.reply;
        if (change.fields.state !== undefined)
          server.health?.overruleAgent('ready', 'changed from CLI');
        return change.fields;
      });
      return reply === undefined ? [] : message(reply);
    },
  };
}

/** As on a `server` line, but with nothing from `default-server`. */
function takeNewServer(words: Words, name: string, { host, engine }: CliSession): spec.Server {
  if (words.rest().length === 0)
    throw new Error("'server' expects <name> and <addr>[:<port>] as arguments.");
  const configured = host.haproxy()?.global ?? newGlobal();
  const global = { ...configured, tls: { ...configured.tls, running: engine.shared.secrets } };
  const whole: Partial<Whole> = { global, problems: [], notices: [], withoutEffect: new Set() };
  const site = { whole: whole as Whole, place: 'add server' };
  const cluster = engine.store.get('cluster', name.split('/')[0])?.spec ?? {};
  const mode = cluster.mode ?? 'http';
  const checked = finishChecks(takeServer(words, { name }, site), cluster, site);
  const server = withChecksPaused(finishTls(checked, mode, site), engine);
  if (whole.problems?.length) throw new Error(whole.problems.join('\n'));
  if (cluster.balance === 'static_rr' || cluster.hash?.mapBased)
    throw new Error(`backend '${cluster.name}' uses a non dynamic load balancing method.`);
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
      if (words.rest().length === 0)
        throw new Error(`give one of ${Object.keys(SETTINGS).join(', ')}`);
      return takeKeyword(SETTINGS, words)[1](words, server, session);
    },
  ),
  'get weight': {
    usage: 'BACKEND/SERVER',
    summary: "a server's weight, and the one that it began with",
    level: 'user',
    run(words, { engine }) {
      const server = takeLiveServer(words, engine);
      endOf(words);
      return [`${server.settings.weight} (initial ${initialWeight(engine, server)})`];
    },
  },
  'add server': {
    usage: 'BACKEND/SERVER ADDRESS [OPTION]...',
    summary: 'adds a server, in maintenance',
    level: 'admin',
    async run(words, session) {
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
