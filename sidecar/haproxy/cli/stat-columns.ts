// The columns of `show stat`. To fill one that is empty, give it an entry in COLUMNS.
import type { Counters } from '../../base/counters.js';
import type { FailureKind } from '../../http/failure.js';
import type { Listener } from '../../stream/listener.js';
import { all, column, total, upstream, type Column, type Read } from './columns.js';
import { SERVER_COLUMNS } from './server-columns.js';

/** In HAProxy's order, on which tools rely. "-" ends the columns whose place is fixed. */
export const COLUMN_NAMES: readonly string[] =
  `pxname svname qcur qmax scur smax slim stot bin bout dreq dresp
  ereq econ eresp wretr wredis status weight act bck chkfail chkdown lastchg downtime qlimit pid iid sid
  throttle lbtot tracked type rate rate_lim rate_max check_status check_code check_duration hrsp_1xx
  hrsp_2xx hrsp_3xx hrsp_4xx hrsp_5xx hrsp_other hanafail req_rate req_rate_max req_tot cli_abrt srv_abrt
  comp_in comp_out comp_byp comp_rsp lastsess last_chk last_agt qtime ctime rtime ttime agent_status
  agent_code agent_duration check_desc agent_desc check_rise check_fall check_health agent_rise agent_fall
  agent_health addr cookie mode algo conn_rate conn_rate_max conn_tot intercepted dcon dses wrew connect
  reuse cache_lookups cache_hits srv_icur src_ilim qtime_max ctime_max rtime_max ttime_max eint
  idle_conn_cur safe_conn_cur used_conn_cur need_conn_est uweight agg_server_status
  agg_server_check_status agg_check_status -`.split(/\s+/);

function ifHttp(read: Read<unknown>): Read<Listener> {
  return (counters, listener, ...rest) =>
    listener.settings.mode === 'http' ? read(counters, listener, ...rest) : undefined;
}

function failures(...kinds: FailureKind[]): (counters: Counters) => number {
  return (counters) => kinds.reduce((sum, kind) => sum + (counters.failures?.get(kind) ?? 0), 0);
}

function responses(index: number, about: string): Column {
  const read = (counters: Counters): number => counters.responses[index];
  return total(about, { F: ifHttp(read), ...upstream(read) });
}

function timings(
  name: string,
  key: 'queueTime' | 'connectTime' | 'responseTime' | 'totalTime',
  what: string,
): Record<string, Column> {
  return {
    [name]: column(
      'MaP:u32',
      `Recent mean of the ms ${what}`,
      upstream((counters) => Math.round(counters[key].mean)),
    ),
    [`${name}_max`]: column(
      'MMP:u32',
      `Most ms ${what}`,
      upstream((counters) => Math.round(counters[key].max)),
    ),
  };
}

const failedConnects = failures('connect_failed', 'connect_timeout');

export const COLUMNS: Record<string, Column | undefined> = {
  ...SERVER_COLUMNS,
  pxname: column('KNS:str', "The frontend's or backend's name", {
    F: (_, { name }) => name,
    B: (_, { name }) => name,
    S: (_, { cluster }) => cluster.name,
  }),
  svname: column('KNS:str', "The server's name, or the kind of row", {
    F: () => 'FRONTEND',
    B: () => 'BACKEND',
    S: (_, { name }) => name,
  }),
  scur: column('MGP:u32', "A frontend's open connections, or streams in flight", {
    F: (counters) => counters.activeConnections,
    ...upstream((counters) => counters.activeStreams),
  }),
  smax: column('MMP:u32', 'The highest scur', {
    F: (counters) => counters.maxConnections,
    ...upstream((counters) => counters.maxStreams),
  }),
  stot: total("A frontend's admitted connections, or streams begun", {
    F: (counters) => counters.connections - counters.deniedConnections - counters.deniedSessions,
    ...upstream((counters) => counters.streams),
  }),
  bin: total(
    'Bytes from clients, in streams that have ended',
    all((counters) => counters.bytesReceived),
  ),
  bout: total(
    'Bytes to clients, in streams that have ended',
    all((counters) => counters.bytesSent),
  ),
  dreq: total('Requests that rules denied', {
    F: (counters) => counters.deniedRequests,
    B: (counters) => counters.deniedRequests,
  }),
  dresp: total(
    'Responses that rules denied',
    all((counters) => counters.deniedResponses),
  ),
  ereq: total('Requests that were malformed or came too slowly', {
    F: failures(
      'bad_request',
      'head_too_large',
      'unsupported_coding',
      'unsupported_version',
      'client_timeout',
    ),
  }),
  econ: total(
    'Failures to reach a server',
    upstream(failures('connect_failed', 'connect_timeout', 'no_server')),
  ),
  eresp: total(
    'Responses that were malformed, cut short or late',
    upstream(failures('bad_response', 'server_closed', 'server_timeout')),
  ),
  wretr: total(
    'Retries on the same server',
    upstream((counters) => counters.retries - counters.redispatches),
  ),
  wredis: total(
    'Retries on another server',
    upstream((counters) => counters.redispatches),
  ),
  pid: column(
    'KGP:u32',
    "The process's number",
    all(() => 1),
  ),
  iid: column('KGS:u32', "The frontend's or backend's id", {
    F: (_, { settings }) => settings.id,
    B: (_, { settings }) => settings.id,
    S: (_, { cluster }) => cluster.settings.id,
  }),
  sid: column('KGS:u32', "The server's id", { ...all(() => 0), S: (_, { id }) => id }),
  type: column('CGS:u32', '0 for a frontend, 1 a backend, 2 a server', {
    F: () => 0,
    B: () => 1,
    S: () => 2,
  }),
  rate: column('MRP:u32', "A frontend's connections, or streams, in the last second", {
    F: (counters, _, now) => counters.connectionRate.read(now),
    ...upstream((counters, _, now) => counters.streamRate.read(now)),
  }),
  rate_max: column('MMP:u32', 'The highest rate', {
    F: (counters) => counters.connectionRate.max,
    ...upstream((counters) => counters.streamRate.max),
  }),
  ...Object.fromEntries(
    [1, 2, 3, 4, 5].map((digit) => [
      `hrsp_${digit}xx`,
      responses(digit, `Final responses with a status of ${digit}xx`),
    ]),
  ),
  hrsp_other: responses(0, 'Responses with any other status'),
  req_rate: column('MRP:u32', 'Requests in the last second', {
    F: ifHttp((counters, _, now) => counters.streamRate.read(now)),
  }),
  req_rate_max: column('MMP:u32', 'The highest req_rate', {
    F: ifHttp((counters) => counters.streamRate.max),
  }),
  req_tot: total('Requests', {
    F: ifHttp((counters) => counters.streams),
    ...upstream((counters) => counters.streams),
  }),
  cli_abrt: total('Streams that the client gave up', { B: failures('client_aborted') }),
  srv_abrt: total(
    'Streams in which the server closed too early',
    upstream(failures('server_closed')),
  ),
  lastsess: column(
    'MAP:s32',
    'Seconds since the last stream began, or -1',
    upstream(({ lastStreamAt }, _, now) =>
      lastStreamAt < 0 ? -1 : Math.floor((now - lastStreamAt) / 1000),
    ),
  ),
  ...timings('qtime', 'queueTime', 'in a queue'),
  ...timings('ctime', 'connectTime', 'to get a connection'),
  ...timings('rtime', 'responseTime', 'from then to the response head'),
  ...timings('ttime', 'totalTime', 'that a stream took'),
  addr: {
    ...column('CGS:str', "The server's address", {
      S: (_, { target, address }) => (target.family === 'unix' ? 'unix' : address),
    }),
    level: 'operator',
  },
  mode: column('CGS:str', 'http or tcp', {
    F: (_, { settings }) => settings.mode,
    B: (_, { settings }) => settings.mode,
    S: (_, { cluster }) => cluster.settings.mode,
  }),
  conn_rate: column('MRP:u32', 'Connections in the last second', {
    F: (counters, _, now) => counters.connectionRate.read(now),
  }),
  conn_rate_max: column('MMP:u32', 'The highest conn_rate', {
    F: (counters) => counters.connectionRate.max,
  }),
  conn_tot: total('Connections accepted', { F: (counters) => counters.connections }),
  dcon: total('Connections that connection rules refused', {
    F: (counters) => counters.deniedConnections,
  }),
  dses: total('Connections that session rules refused', {
    F: (counters) => counters.deniedSessions,
  }),
  connect: total('Connects that succeeded or failed', {
    S: (counters) => counters.connections + failedConnects(counters),
  }),
  reuse: total(
    'Attempts on a connection from the pool',
    upstream((counters) => counters.reuses),
  ),
  srv_icur: column('MGP:u32', 'Idle connections', { S: (_, server) => server.idleConnections }),
  src_ilim: column('CLP:u32', 'The limit on idle connections, if one is configured', {
    S: (_, { cluster, settings }, _now, { engine }) =>
      settings.pool.maxIdle ?? engine.store.get('cluster', cluster.name)?.spec.pool?.maxIdle,
  }),
  eint: total('Internal errors', { F: failures('internal_error'), B: failures('internal_error') }),
  used_conn_cur: column('MGP:u32', 'Connections in use', {
    S: (counters, server) => counters.activeConnections - server.idleConnections,
  }),
};
