// CLI commands that change servers, as an overlay on the sidecar's other sources.
import { addressesOf, takeKeyword, takeOptions, takeTime } from '../../config/haproxy/values.js';
import type * as spec from '../../model/generated/types.js';
import { splitServerName, type Update } from '../../model/resource.js';
import { formatAddress, parseAddress } from '../../net/address.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import type { Engine } from '../../runtime/engine.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import type { CliSession, Command } from './command.js';

const POLL_INTERVAL = 10;

// The replies that scripts match on are worded as HAProxy's are.
function findCluster(engine: Engine, name: string): Cluster {
  const cluster = engine.clusters.live(name);
  if (cluster === undefined) throw new Error('No such backend.');
  return cluster;
}

function takeName(words: Words): string {
  const [name = ''] = words.rest();
  if (splitServerName(name).includes('')) throw new Error("Require 'backend/server'.");
  return words.take('');
}

function findServer(engine: Engine, name: string): Server {
  const [cluster, own] = splitServerName(name);
  const server = findCluster(engine, cluster).servers.get(own);
  if (server === undefined) throw new Error('No such server.');
  return server;
}

async function edit(engine: Engine, change: () => Pick<Update, 'put' | 'remove'>): Promise<void> {
  const [rejection] = await engine.store.edit(() => ({ source: 'runtime', ...change() }));
  if (rejection !== undefined) throw new Error(`${rejection.field.join('.')}: ${rejection.reason}`);
}

/** A command that sets fields of the server that its first word names. */
function setter(
  usage: string,
  summary: string,
  read: (words: Words, server: Server) => spec.Server,
): Command {
  const run = async (words: Words, { engine }: CliSession): Promise<string[]> => {
    const name = takeName(words);
    await edit(engine, () => {
      const fields = read(words, findServer(engine, name));
      takeOptions(words, {});
      return {
        put: [
          { kind: 'server', name, spec: { ...engine.store.get('server', name)?.spec, ...fields } },
        ],
      };
    });
    return [];
  };
  return { usage: `BACKEND/SERVER ${usage}`, summary, level: 'admin', run };
}

function takeWeight(words: Words): spec.Server {
  return { weight: parseBounded(words.take('the weight'), 0, 256) };
}

const SETTABLE: Record<string, (words: Words, server: Server) => spec.Server> = {
  weight: takeWeight,
  state: (words) => ({
    state: takeKeyword({ ready: 0, drain: 0, maint: 0 }, words)[0] as spec.ServerState,
  }),
  addr: (words, { settings }) => {
    const host = words.take('the address');
    const port = words.accept('port') ? words.take('the port') : settings.address.port;
    return { address: formatAddress(parseAddress(addressesOf(`${host}:${port}`)[0])) };
  },
};

/** Idle connections alone do not keep a server. */
function isBusy(server: Server): boolean {
  if (server.settings.state !== 'maint')
    throw new Error('Only servers in maintenance mode can be deleted.');
  return (server.counters?.activeStreams ?? 0) > 0;
}

async function wait(words: Words, session: CliSession): Promise<string[]> {
  const { engine } = session;
  const deadline = engine.clock.tick() + takeTime(words);
  const name = words.accept('srv-removable') || words.accept('srv-unused') ? takeName(words) : null;
  takeOptions(words, {});
  while (!session.closed) {
    if (name !== null && !isBusy(findServer(engine, name))) return ['Done.'];
    const left = deadline - engine.clock.tick();
    if (left <= 0) return [name === null ? 'Done.' : 'Wait delay expired.'];
    await new Promise<void>((resolve) =>
      engine.clock.after(Math.min(left, POLL_INTERVAL), resolve),
    );
  }
  return [];
}

export const serverCommands: Record<string, Command> = {
  'enable server': setter('', 'takes a server out of maintenance', () => ({ state: 'ready' })),
  'disable server': setter('', 'puts a server in maintenance', () => ({ state: 'maint' })),
  'set weight': setter('WEIGHT', "changes a server's weight", takeWeight),
  'set server': setter(
    'state STATE|weight WEIGHT|addr HOST [port PORT]',
    'changes a server',
    (words, server) => takeKeyword(SETTABLE, words)[1](words, server),
  ),
  'add server': {
    usage: 'BACKEND/SERVER ADDRESS [weight WEIGHT]',
    summary: 'adds a server, in maintenance',
    level: 'admin',
    async run(words: Words, { engine }: CliSession): Promise<string[]> {
      const name = takeName(words);
      await edit(engine, () => {
        findCluster(engine, splitServerName(name)[0]);
        if (engine.store.get('server', name))
          throw new Error('Already exists a server with the same name in backend.');
        const server: spec.Server = {
          name,
          address: addressesOf(words.take('the address'))[0],
          state: 'maint',
        };
        takeOptions(words, { weight: () => Object.assign(server, takeWeight(words)) });
        return { put: [{ kind: 'server', name, spec: server }] };
      });
      return ['New server registered.'];
    },
  },
  'del server': {
    usage: 'BACKEND/SERVER',
    summary: 'deletes a server that is in maintenance and has nothing in flight',
    level: 'admin',
    async run(words: Words, { engine }: CliSession): Promise<string[]> {
      const name = takeName(words);
      await edit(engine, () => {
        if (isBusy(findServer(engine, name)))
          throw new Error('Server still has connections attached to it, cannot remove it.');
        return { remove: [{ kind: 'server', name }] };
      });
      return ['Server deleted.'];
    },
  },
  wait: {
    usage: 'TIME [srv-removable BACKEND/SERVER]',
    summary: 'waits that long, or until the server can be deleted',
    level: 'admin',
    run: wait,
  },
};
