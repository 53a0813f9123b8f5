// The CLI's `show servers state` and `show servers conn`.
import { textOf } from '../../config/haproxy/lines.js';
import type { Server } from '../../upstream/server.js';
import { fullName, initialWeight } from '../edits.js';
import { endOf, type CliSession, type Command, type Commands } from './command.js';
import type { Value } from './fields.js';
import { clusterNamed } from './names.js';
import { tlsUseOf } from './server-tls.js';

/** In their order. One that is null, or reads undefined, is shown as "-". */
type Table = Record<string, ((server: Server, session: CliSession) => Value) | null>;

const ADMIN_STATES = { ready: 0, maint: 1, drain: 8 };

function ipOf({ settings: { address } }: Server): Value {
  return address.family === 'ipv4' || address.family === 'ipv6' ? address.host : undefined;
}

/** The numbers that do not vary are this format's way to say that there is no check or agent. */
const STATE: Table = {
  be_id: ({ cluster }) => cluster.settings.id,
  be_name: ({ cluster }) => cluster.name,
  srv_id: ({ id }) => id,
  srv_name: ({ name }) => name,
  srv_addr: ipOf,
  srv_op_state: ({ up }) => (up ? 2 : 0),
  srv_admin_state: ({ settings }) => ADMIN_STATES[settings.state],
  srv_uweight: ({ settings }) => settings.weight,
  srv_iweight: (server, { engine }) => initialWeight(engine, server),
  srv_time_since_last_change: null,
  srv_check_status: () => 1,
  srv_check_result: () => 0,
  srv_check_health: ({ up }) => (up ? 2 : 0),
  srv_check_state: () => 0,
  srv_agent_state: () => 0,
  bk_f_forced_id: () => 0,
  srv_f_forced_id: ({ settings }) => Number(settings.id !== 0),
  srv_fqdn: ({ settings: { address } }) => (address.family === 'name' ? address.host : undefined),
  srv_port: ({ settings }) => settings.address.port,
  srvrecord: null,
  srv_use_ssl: tlsUseOf,
  srv_check_port: () => 0,
  srv_check_addr: null,
  srv_agent_addr: null,
  srv_agent_port: () => 0,
};

const CONNECTIONS: Table = {
  'bkname/svname': fullName,
  'bkid/svid': ({ cluster, id }) => `${cluster.settings.id}/${id}`,
  addr: ipOf,
  port: ({ settings }) => settings.address.port,
  '-': null,
  purge_delay: null,
  used_cur: ({ counters, idleConnections }) => (counters?.activeConnections ?? 0) - idleConnections,
  used_max: null,
  need_est: null,
  unsafe_nb: null,
  safe_nb: null,
  idle_lim: ({ cluster }) => cluster.settings.pool.maxIdle,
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
      const clusters =
        name === null
          ? [...engine.clusters.running.values()]
          : [engine.clusters.live(name) ?? clusterNamed(engine, name.replace(/^\d+$/, '#$&'))];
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
