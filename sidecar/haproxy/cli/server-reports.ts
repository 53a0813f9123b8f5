// The CLI's `show servers state` and `show servers conn`.
import { fullWeight } from '../../admin/server-status.js';
import { fullName, initialWeight } from '../../runtime/edits.js';
import { CHECK_RESULTS, CHECK_STATUSES, type CheckView } from '../../upstream/checks/health.js';
import type { Server } from '../../upstream/server.js';
import type { PoolSettings } from '../../upstream/transport.js';
import { textOf } from '../config/lines.js';
import { CheckState } from '../state/format.js';
import { adminOf, operationOf } from '../state/server.js';
import { finite, seconds } from './columns.js';
import { endOf, type CliSession, type Command, type Commands } from './command.js';
import type { Value } from './fields.js';
import { tlsUseOf } from './server-tls.js';

/** In their order. One that is null, or reads undefined, is shown as "-". */
type Table = Record<string, ((server: Server, session: CliSession) => Value) | null>;

function ipOf({ target }: Server): Value {
  return target.family === 'ipv4' || target.family === 'ipv6' ? target.host : undefined;
}

function checkStateOf(check: CheckView | null | undefined, kind = 0): number {
  if (!check) return 0;
  return (
    kind |
    CheckState.Configured |
    (check.running ? CheckState.Running : 0) |
    (check.enabled ? CheckState.Enabled : 0) |
    (check.suspended ? CheckState.Suspended : 0)
  );
}

function lastCheckOf({ health }: Server): (typeof CHECK_STATUSES)[keyof typeof CHECK_STATUSES] {
  return CHECK_STATUSES[health?.check?.status ?? 'INI'];
}

function hostNameOf({ settings: { address }, lookup }: Server): Value {
  if (address.family !== 'name') return undefined;
  return address.host.startsWith('_') ? lookup?.target : address.host;
}

const STATE: Table = {
  be_id: ({ cluster }) => cluster.settings.id,
  be_name: ({ cluster }) => cluster.name,
  srv_id: ({ id }) => id,
  srv_name: ({ name }) => name,
  srv_addr: ipOf,
  srv_op_state: operationOf,
  srv_admin_state: (server, { engine }) => adminOf(server, engine),
  srv_uweight: (server) => Math.ceil(fullWeight(server)),
  srv_iweight: (server, { engine }) => initialWeight(engine, server),
  srv_time_since_last_change: ({ changedAt }, { engine }) => seconds(engine.clock.now - changedAt),
  srv_check_status: (server) => lastCheckOf(server).number,
  srv_check_result: (server) => CHECK_RESULTS.indexOf(lastCheckOf(server).result),
  srv_check_health: ({ health, state, settings }) =>
    state === 'maint' ? 0 : (health?.check?.position ?? settings.checking?.check?.rise ?? 2),
  srv_check_state: ({ health }) => checkStateOf(health?.check),
  srv_agent_state: ({ health }) => checkStateOf(health?.agent, CheckState.Agent),
  bk_f_forced_id: () => 0,
  srv_f_forced_id: ({ settings }) => Number(settings.id !== 0),
  srv_fqdn: hostNameOf,
  srv_port: ({ target }) => target.port,
  srvrecord: ({ settings: { dns } }) => (dns?.name.startsWith('_') ? dns.name : undefined),
  srv_use_ssl: tlsUseOf,
  srv_check_port: ({ health }) => health?.check?.port ?? 0,
  srv_check_addr: ({ health }) => health?.check?.host || undefined,
  srv_agent_addr: ({ health }) => health?.agent?.host || undefined,
  srv_agent_port: ({ health }) => health?.agent?.port ?? 0,
};

function poolOf({ cluster, settings }: Server): PoolSettings {
  return { ...cluster.settings.pool, ...settings.pool };
}

function usedOf({ counters, idleConnections }: Server): number {
  return (counters?.activeConnections ?? 0) - idleConnections;
}

const CONNECTIONS: Table = {
  'bkname/svname': fullName,
  'bkid/svid': ({ cluster, id }) => `${cluster.settings.id}/${id}`,
  addr: ipOf,
  port: ({ target }) => target.port,
  '-': null,
  purge_delay: (server) => finite(poolOf(server).idleTimeout) ?? 0,
  served: ({ active }) => active,
  used_cur: usedOf,
  // HAProxy sizes its pools by these estimates. Here a connection is closed once it has been idle for long.
  used_max: usedOf,
  need_est: usedOf,
  idle_sess: () => 0,
  unsafe_nb: () => 0,
  safe_nb: ({ idleConnections }) => idleConnections,
  idle_lim: (server) => poolOf(server).maxIdle,
  idle_cur: ({ idleConnections }) => idleConnections,
  'idle_per_thr[1]': ({ idleConnections }) => idleConnections,
};

function report(summary: string, table: Table, preamble: readonly string[]): Command {
  return {
    usage: '[BACKEND]',
    summary,
    level: 'user',
    *run(words, session) {
      const { engine } = session;
      const name = words.rest().length === 0 ? null : textOf(words.take("the backend's name"));
      endOf(words);
      const all = [...engine.clusters.running.values()];
      const id = name?.replace(/^#/, '');
      const named =
        engine.clusters.live(name ?? '') ?? all.find(({ settings }) => String(settings.id) === id);
      if (name !== null && named === undefined) throw new Error("Can't find backend.");
      const clusters = named === undefined ? all : [named];
      yield* preamble;
      yield `# ${Object.keys(table).join(' ')}`;
      for (const server of clusters.flatMap(({ servers }) => [...servers.values()])) {
        yield Object.values(table)
          .map((read) => read?.(server, session) ?? '-')
          .join(' ');
      }
    },
  };
}

export const serverReportCommands: Commands = {
  'show servers state': report('the state, weight and address of each server', STATE, ['1']),
  'show servers conn': report('the used and idle connections of each server', CONNECTIONS, []),
};
