// Listeners and clusters as HAProxy's proxies, with their servers.
import type * as spec from '../../../model/generated/types.js';
import { hostname } from 'node:os';
import { loadPart } from '../../../base/load.js';
import type { BindView } from '../../../haproxy/cli/binds.js';
import { SOURCES } from '../../../model/resource.js';
import { toByteString } from '../../../net/latin1.js';
import { LOG_LEVELS } from '../../../rules/sample.js';
import type { Listener } from '../../../stream/listener.js';
import type { Cluster } from '../../../upstream/cluster.js';
import type { Server } from '../../../upstream/server.js';
import { handle, type LuaClass, type Methods, type Ref, type Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { subscribe } from './events.js';
import { runCommands, statsOf } from './cli.js';
import { STICK_TABLE } from './tables.js';

class Proxy {
  constructor(
    readonly script: Script,
    readonly name: string,
  ) {}

  get listener(): Listener | undefined {
    return this.script.liveEngine.shared.listeners.get(this.name)?.listener;
  }

  get listenerSpec(): spec.Listener | undefined {
    return this.script.liveEngine.store.get('listener', this.name)?.spec;
  }

  get cluster(): Cluster | undefined {
    return this.script.liveEngine.clusters.live(this.name);
  }

  get id(): number | undefined {
    return (this.cluster ?? this.listener)?.settings.id ?? this.listenerSpec?.id;
  }

  get servers(): Server[] {
    return [...(this.cluster?.servers.values() ?? [])];
  }
}

interface LuaServer {
  readonly script: Script;
  readonly server: Server;
}

export function serverHandle(script: Script, server: Server): Value {
  return handle(SERVER, { script, server });
}

function fullName({ cluster, name }: Server): string {
  return toByteString(`${cluster.name}/${name}`);
}

/** A method that runs a command of the CLI on its server. A "$" stands for the first argument. */
function command(name: string, ...words: string[]): Methods<LuaServer>[string] {
  return ({ script, server }, args) => {
    const filled = words.map((word) => (word === '$' ? args.text(1) : word));
    const port = words[0] === 'addr' && args.has(2) ? ['port', args.text(2)] : [];
    return runCommands(script, args.job, [{ name, words: [fullName(server), ...filled, ...port] }]);
  };
}

function isDynamic({ script, server }: LuaServer): boolean {
  const { store } = script.liveEngine;
  const name = `${server.cluster.name}/${server.name}`;
  return !store.list('file', 'server').some((one) => one.name === name);
}

function trackersOf({ script, server }: LuaServer): Value {
  const clusters = [...script.liveEngine.shared.clusters.values()];
  return clusters
    .flatMap(({ servers }) => [...servers.values()])
    .filter(({ health }) => health?.tracked === server)
    .map((one) => serverHandle(script, one));
}

const SERVER: LuaClass<LuaServer> = {
  name: 'Server',
  methods: {
    get_name: ({ server }) => toByteString(server.name),
    get_puid: ({ server }) => String(server.id),
    get_rid: ({ script, server }) => String(script.revisions.of(server)),
    get_addr: ({ server }) => server.address,
    get_weight: ({ server }) => server.settings.weight,
    get_maxconn: ({ server }) => (server.limit === Infinity ? 0 : server.limits.maxStreams),
    get_cur_sess: ({ server }) => server.active,
    get_pend_conn: ({ server }) => server.queue?.size ?? 0,
    get_proxy: ({ script, server }) => handle(PROXY, new Proxy(script, server.cluster.name)),
    get_stats: ({ script, server }) => statsOf(script, { kind: 'S', owner: server }),
    is_draining: ({ server }) => server.state === 'drain' || server.settings.weight === 0,
    is_dynamic: isDynamic,
    tracking({ script, server }) {
      const tracked = server.health?.tracked;
      return tracked ? serverHandle(script, tracked) : undefined;
    },
    get_trackers: trackersOf,
    is_backup: ({ server }) => server.settings.backup,
    event_sub: ({ script, server }, args) => subscribe(script, server, args, serverHandle),
    set_addr: command('set server', 'addr', '$'),
    set_weight: command('set server', 'weight', '$'),
    set_maxconn: command('set maxconn server', '$'),
    set_ready: command('set server', 'state', 'ready'),
    set_drain: command('set server', 'state', 'drain'),
    set_maint: command('set server', 'state', 'maint'),
    shut_sess: command('shutdown sessions server'),
    check_enable: command('enable health'),
    check_disable: command('disable health'),
    check_force_up: command('set server', 'health', 'up'),
    check_force_nolb: command('set server', 'health', 'stopping'),
    check_force_down: command('set server', 'health', 'down'),
    agent_enable: command('enable agent'),
    agent_disable: command('disable agent'),
    agent_force_up: command('set server', 'agent', 'up'),
    agent_force_down: command('set server', 'agent', 'down'),
  },
  field({ server }, name) {
    if (name === 'name') return toByteString(server.name);
    return name === 'puid' ? String(server.id) : undefined;
  },
};

function countUsable({ servers }: Proxy, backup: boolean): number {
  return servers.filter(({ usable, settings }) => usable && settings.backup === backup).length;
}

/** A method that runs a command of the CLI on its frontend. */
function frontendCommand(name: string): Methods<Proxy>[string] {
  return (proxy, { job }) =>
    runCommands(proxy.script, job, [{ name, words: [toByteString(proxy.name)] }]);
}

const BIND: LuaClass<{ script: Script; bind: BindView }> = {
  name: 'Listener',
  methods: {
    get_stats: ({ script, bind }) =>
      bind.counters === null ? {} : statsOf(script, { kind: 'L', owner: bind }),
  },
};

function bindHandles({ script, listener }: Proxy): Value {
  const { bindsOf } = loadPart(() => import('../../../haproxy/cli/binds.js'));
  const binds = listener === undefined ? [] : bindsOf(script.liveEngine, listener);
  return new Map(binds.map((bind) => [toByteString(bind.name), handle(BIND, { script, bind })]));
}

function mailersOf({ script, name }: Proxy): Value {
  const { emailAlert, stateLog } = script.liveEngine.store.get('cluster', name)?.spec ?? {};
  if (emailAlert === undefined) return undefined;
  const { mailers = [], mailerNames = [], level = 'alert' } = emailAlert;
  return {
    track_server_health: stateLog?.checks === true,
    log_level: LOG_LEVELS.indexOf(level),
    mailservers: new Map(mailers.map((address, at) => [mailerNames[at] ?? address, address])),
    mailservers_timeout: emailAlert.timeout ?? 10_000,
    smtp_hostname: emailAlert.hostname ?? hostname(),
    smtp_from: emailAlert.from,
    smtp_to: emailAlert.to?.[0],
  };
}

const PROXY: LuaClass<Proxy> = {
  name: 'Proxy',
  methods: {
    get_name: ({ name }) => toByteString(name),
    get_uuid: ({ id }) => String(id),
    get_cap: ({ cluster, listenerSpec }) =>
      cluster === undefined ? 'frontend' : listenerSpec === undefined ? 'backend' : 'proxy',
    get_mode: ({ cluster, listenerSpec }) => cluster?.settings.mode ?? listenerSpec?.mode ?? 'http',
    get_mailers: mailersOf,
    pause: frontendCommand('disable frontend'),
    resume: frontendCommand('enable frontend'),
    stop: frontendCommand('shutdown frontend'),
    shut_bcksess({ script, servers }, { job }) {
      const backups = servers.filter(({ settings }) => settings.backup);
      const name = 'shutdown sessions server';
      const calls = backups.map((one) => ({ name, words: [fullName(one)] }));
      return calls.length === 0 ? undefined : runCommands(script, job, calls);
    },
    get_srv_act: (proxy) => countUsable(proxy, false),
    get_srv_bck: (proxy) => countUsable(proxy, true),
    get_stats({ script, cluster, listener }) {
      if (cluster !== undefined) return statsOf(script, { kind: 'B', owner: cluster });
      return listener && statsOf(script, { kind: 'F', owner: listener });
    },
  },
  field(proxy, name) {
    const { script } = proxy;
    if (name === 'name') return toByteString(proxy.name);
    if (name === 'uuid') return String(proxy.id);
    if (name === 'listeners') return bindHandles(proxy);
    if (name === 'servers')
      return new Map(
        proxy.servers.map((one) => [toByteString(one.name), serverHandle(script, one)]),
      );
    const table = name === 'stktable' && script.liveEngine.shared.tables.get(proxy.name);
    return table ? handle(STICK_TABLE, table) : undefined;
  },
};

/** `core.proxies`, `core.frontends` and `core.backends`, each made once for a configuration. */
export class Proxies {
  private readonly made = new Map<string, Ref>();
  private version = -1;

  constructor(private readonly script: Script) {}

  attribute(name: string): Value {
    const { script, made } = this;
    const { engine } = script;
    if (!['proxies', 'frontends', 'backends'].includes(name)) return undefined;
    if (engine === null || script.phase === 'loading') return {};
    if (this.version !== engine.shared.configVersion) made.clear();
    this.version = engine.shared.configVersion;
    if (made.has(name)) return made.get(name);
    const namesOf = (kind: 'listener' | 'cluster'): string[] =>
      SOURCES.flatMap((source) => engine.store.list(source, kind).map((one) => one.name)).filter(
        (one) => engine.store.get(kind, one) !== undefined,
      );
    const names = [
      ...(name === 'backends' ? [] : namesOf('listener')),
      ...(name === 'frontends' ? [] : namesOf('cluster')),
    ];
    const table = names.map(
      (one) => [toByteString(one), handle(PROXY, new Proxy(script, one))] as const,
    );
    made.set(name, script.vm.hold(new Map(table)));
    return made.get(name);
  }
}
