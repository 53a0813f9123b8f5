// The columns of `show stat` on balancing, queues, limits and health.
import { fullWeight, statusText, throttleOf } from '../../admin/server-status.js';
import { fullName } from '../../runtime/edits.js';
import { CHECK_STATUSES, hasCode, type CheckView } from '../../upstream/checks/health.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { bindStatus } from './binds.js';
import { column, finite, seconds, total, upstream, type Column, type Readers } from './columns.js';
import type { CliSession } from './command.js';
import type { Form, Value } from './fields.js';
import type { History } from './outages.js';

/** HAProxy names a hash after its key. */
const HASH_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^src$/, 'source'],
  [/^(url_param|urlp)\(/, 'url_param'],
  [/^(url|path|pathq)\b/, 'uri'],
  [/^req\.hdr\(/, 'hdr'],
  [/^req\.rdp_cookie\(/, 'rdp-cookie'],
];

function algorithmOf({ name, settings }: Cluster, { engine }: CliSession): string {
  const key = engine.store.get('cluster', name)?.spec.hash?.keys?.[0] ?? '';
  const hash = HASH_NAMES.find(([pattern]) => pattern.test(key))?.[1];
  return hash ?? settings.balance.method.replace('_', '-');
}

/** Unless it is given, it is a tenth of what the listeners that name the cluster can take. */
function fullLoadOf({ name }: Cluster, { engine }: CliSession): number | undefined {
  const given = engine.store.get('cluster', name)?.spec.queue?.fullLoad;
  if (given !== undefined) return given;
  let offered = 0;
  for (const { listener } of engine.listeners.serving.values()) {
    const { defaultCluster, routes = [] } = engine.store.get('listener', listener.name)?.spec ?? {};
    if (defaultCluster !== name && !routes.some(({ cluster }) => cluster === name)) continue;
    const own = finite(listener.settings.limits.maxConnections);
    offered += own ?? engine.shared.limits.maxConnections;
  }
  return finite(Math.max(1, Math.ceil(offered / 10)));
}

function clusterStatus({ usableServers, servers, settings }: Cluster): string {
  const status = usableServers > 0 || servers.size === 0 ? 'UP' : 'DOWN';
  return settings.state === 'unpublished' ? `${status} (UNPUB)` : status;
}

function historyOf(cluster: Cluster, { host, engine }: CliSession): History {
  return host.watch(engine).of(cluster);
}

function usableOf({ servers }: Cluster, backup: boolean): Server[] {
  return [...servers.values()].filter((one) => one.usable && one.settings.backup === backup);
}

/** Those that get its traffic now. */
function servingOf(cluster: Cluster): Server[] {
  const main = usableOf(cluster, false);
  if (main.length > 0) return main;
  const backups = usableOf(cluster, true).sort((a, b) => a.id - b.id);
  return cluster.settings.balance.allBackups ? backups : backups.slice(0, 1);
}

function weights(of: (server: Server) => number): Readers {
  return {
    B: (_, cluster) => servingOf(cluster).reduce((sum, one) => sum + Math.ceil(of(one)), 0),
    S: (_, server) => Math.ceil(of(server)),
  };
}

function members(backup: boolean): Readers {
  return {
    B: (_, cluster) => usableOf(cluster, backup).length,
    S: (_, { settings }) => Number(settings.backup === backup),
  };
}

function checkColumns(kind: 'check' | 'agent', last: string): Record<string, Column> {
  const of = (form: Form, about: string, read: (check: CheckView) => Value): Column =>
    column(form, about, {
      S: (_, { health }) => {
        const check = health?.[kind];
        return check?.enabled && !check.suspended ? read(check) : undefined;
      },
    });
  return {
    [`${kind}_status`]: of(
      'MOP:str',
      `How the last ${kind} ended, after "* " while another runs`,
      ({ running, status }) => (running ? `* ${status}` : status),
    ),
    [`${kind}_code`]: of('MOP:u32', 'The code in its answer', ({ status, code }) =>
      hasCode(status) ? code : undefined,
    ),
    [`${kind}_duration`]: of('MDP:u64', 'The ms that it took', ({ duration }) =>
      duration < 0 ? undefined : Math.round(duration),
    ),
    [`${kind}_desc`]: of(
      'MOP:str',
      'Its status in words',
      ({ status }) => CHECK_STATUSES[status].text,
    ),
    [last]: of('MOP:str', `What the last ${kind} found`, ({ description }) => description),
    [`${kind}_rise`]: of('CGS:u32', 'Passes that bring the server up', ({ rise }) => rise),
    [`${kind}_fall`]: of('CGS:u32', 'Failures that take it down', ({ fall }) => fall),
    [`${kind}_health`]: of('CGS:u32', 'From 0 to rise + fall - 1', ({ position }) => position),
  };
}

export const SERVER_COLUMNS: Record<string, Column> = {
  qcur: column('MGP:u32', 'Streams that wait for this server, or for any of the backend', {
    B: ({ ofWorkers }, { queue }) => ofWorkers?.queuedForAny ?? queue?.common.size ?? 0,
    S: ({ ofWorkers }, { queue }) => ofWorkers?.queued ?? queue?.size ?? 0,
  }),
  qmax: column(
    'MMP:u32',
    'The highest qcur',
    upstream(({ maxQueued }) => maxQueued),
  ),
  qlimit: column('CGS:u32', "The limit on a server's queue", {
    S: (_, { limits }) => finite(limits.maxQueue),
  }),
  slim: column('CLP:u32', "The limit on scur; a backend's full load", {
    F: (_, { settings, shared }) =>
      finite(settings.limits.maxConnections) ?? finite(shared.limits.maxConnections),
    L: (_, { settings }) => finite(settings.maxConnections) ?? 0,
    B: (_, cluster, _now, session) => fullLoadOf(cluster, session),
    S: (_, { limits, overrides }) => finite(overrides.maxStreams ?? limits.maxStreams),
  }),
  rate_lim: column('CLP:u32', 'The limit on connections a second, or 0', {
    F: (_, { settings }) => finite(settings.limits.maxRate) ?? 0,
  }),
  status: column('SGP:str', 'The state', {
    F({ activeConnections }, { settings }) {
      if (settings.disabled) return 'PAUSED';
      return activeConnections >= settings.limits.maxConnections ? 'FULL' : 'OPEN';
    },
    L: (_, bind) => bindStatus(bind),
    B: (_, cluster) => clusterStatus(cluster),
    S: (_, server) => statusText(server),
  }),
  weight: column(
    'MaP:u32',
    'The weight in force, or the sum of those that get traffic',
    weights(({ weight }) => weight),
  ),
  uweight: column('MaP:u32', 'The same, without slow start', weights(fullWeight)),
  throttle: column('MaP:u32', 'The percentage that a slow start has reached', {
    S: (_, server) => throttleOf(server),
  }),
  lbtot: total(
    'Times that the balancer chose a server',
    upstream(({ balanced }) => balanced),
  ),
  act: column('SGP:u32', 'Usable servers; 1 for a server that is no backup', members(false)),
  bck: column('SGP:u32', 'The same for backup servers', members(true)),
  algo: column('CGS:str', 'How servers are chosen', {
    B: (_, cluster, _now, session) => algorithmOf(cluster, session),
  }),
  cookie: {
    ...column('CGS:str', "The name of a backend's cookie, or a server's value in it", {
      B: (_, { name }, _now, { engine }) => engine.store.get('cluster', name)?.spec.cookie?.name,
      S: (_, { settings }) => settings.cookie,
    }),
    level: 'operator',
  },
  lastchg: column('MAP:u32', 'Seconds since the status changed', {
    B: (_, cluster, now, session) => seconds(now - historyOf(cluster, session).changedAt),
    S: (_, { changedAt }, now) => seconds(now - changedAt),
  }),
  downtime: column('MCP:u32', 'Seconds spent down', {
    B: (_, cluster, now, session) =>
      cluster.servers.size > 0 ? seconds(historyOf(cluster, session).downtime(now)) : undefined,
    S: (_, { health }) => (health?.check ? seconds(health.downtime) : undefined),
  }),
  chkdown: total('Changes from up to down', {
    B: (_, cluster, _now, session) => historyOf(cluster, session).downs,
    S: (_, { health }) => (health?.check ? health.downs : undefined),
  }),
  chkfail: total('Checks that failed while the server was up', {
    S: (_, { health }) => health?.check?.failures,
  }),
  hanafail: total('Failures of real traffic that `observe` has seen', {
    S: (_, { health }) => health?.observedErrors || undefined,
  }),
  tracked: column('CNS:str', 'The server that it follows', {
    S: (_, { health }) => (health?.tracked ? fullName(health.tracked) : undefined),
  }),
  ...checkColumns('check', 'last_chk'),
  ...checkColumns('agent', 'last_agt'),
};
