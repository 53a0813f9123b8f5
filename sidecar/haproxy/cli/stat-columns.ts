// The columns of `show stat`. To fill one that is empty, give it an entry in COLUMNS.
import type { Counters } from '../../base/counters.js';
import type { FailureKind } from '../../http/failure.js';
import { formatAddress } from '../../net/address.js';
import type { Filter } from '../../stream/filter.js';
import {
  all,
  column,
  downstream,
  total,
  upstream,
  type Column,
  type Read,
  type Readers,
} from './columns.js';
import { STREAM_PROTOCOLS } from './binds.js';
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
  agg_server_check_status agg_check_status srid sess_other h1sess h2sess h3sess req_other h1req h2req
  h3req proto priv_idle_cur reqbin reqbout resbin resbout -`.split(/\s+/);

/** The readers, for those of their owners that may speak HTTP. */
function ifHttp({ F, B, S }: Readers): Readers {
  const only = <T>(
    read: Read<T> | undefined,
    modeOf: (owner: T) => string | undefined,
  ): Read<T> | undefined =>
    read && ((...call) => (modeOf(call[1]) === 'tcp' ? undefined : read(...call)));
  return {
    F: only(F, ({ settings }) => settings.mode),
    B: only(B, ({ settings }) => settings.mode),
    S: only(S, ({ cluster }) => cluster.settings.mode),
  };
}

/** The sum of some events of a proxy's own filters, of those that also count `sign`. */
function filterEvents(sign: string, ...names: string[]): Readers {
  const sum = (filters: readonly Pick<Filter, 'events'>[]): number =>
    filters
      .flatMap(({ events }) => (events && sign in events ? names.map((name) => events[name]) : []))
      .reduce((all, count) => all + count, 0);
  return {
    F: (_, { settings }) => sum(settings.filters),
    B: (_, { settings }) => sum(settings.filters as readonly Filter[]),
  };
}

const compression = (name: string): Readers => filterEvents('skipped_cpu', name);

function failures(...kinds: FailureKind[]): (counters: Counters) => number {
  return (counters) => kinds.reduce((sum, kind) => sum + (counters.failures?.get(kind) ?? 0), 0);
}

function responses(index: number, about: string): Column {
  const read = (counters: Counters): number => counters.responses[index];
  return total(about, ifHttp(all(read)));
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

const QUIC_PROTOCOLS = { ipv4: 'quic4', ipv6: 'quic6', unix: undefined };

const failedConnects = failures('connect_failed', 'connect_timeout');

export const COLUMNS: Record<string, Column | undefined> = {
  ...SERVER_COLUMNS,
  pxname: column('KNS:str', "The frontend's or backend's name", {
    F: (_, { name }) => name,
    L: (_, { listener }) => listener.name,
    B: (_, { name }) => name,
    S: (_, { cluster }) => cluster.name,
  }),
  svname: column('KNS:str', "The server's name, or the kind of row", {
    F: () => 'FRONTEND',
    L: (_, { name }) => name,
    B: () => 'BACKEND',
    S: (_, { name }) => name,
  }),
  scur: column('MGP:u32', "A frontend's open connections, or streams in flight", {
    ...downstream((counters) => counters.activeConnections),
    ...upstream((counters) => counters.activeStreams),
  }),
  smax: column('MMP:u32', 'The highest scur', {
    ...downstream((counters) => counters.maxConnections),
    ...upstream((counters) => counters.maxStreams),
  }),
  stot: total("A frontend's admitted connections, or streams begun", {
    ...downstream(
      (counters) => counters.connections - counters.deniedConnections - counters.deniedSessions,
    ),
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
    ...downstream((counters) => counters.deniedRequests),
    B: (counters) => counters.deniedRequests,
  }),
  dresp: total(
    'Responses that rules denied',
    all((counters) => counters.deniedResponses),
  ),
  ereq: total(
    'Requests that were malformed or came too slowly',
    downstream(
      failures(
        'bad_request',
        'head_too_large',
        'unsupported_coding',
        'unsupported_version',
        'client_timeout',
      ),
    ),
  ),
  econ: total('Streams that could not reach a server', {
    B: failures('connect_failed', 'connect_timeout', 'no_server'),
    S: (counters) => Math.max(0, failedConnects(counters) - counters.retriedConnects),
  }),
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
    L: (_, { listener }) => listener.settings.id,
    B: (_, { settings }) => settings.id,
    S: (_, { cluster }) => cluster.settings.id,
  }),
  sid: column('KGS:u32', "The server's or the bind's id", {
    ...all(() => 0),
    L: (_, { settings }) => settings.id,
    S: (_, { id }) => id,
  }),
  type: column('CGS:u32', '0 for a frontend, 1 a backend, 2 a server, 3 a bind', {
    F: () => 0,
    L: () => 3,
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
    F: (counters, { settings }, now) =>
      settings.mode === 'http' ? counters.streamRate.read(now) : 0,
  }),
  req_rate_max: column('MMP:u32', 'The highest req_rate', {
    F: (counters, { settings }) => (settings.mode === 'http' ? counters.streamRate.max : 0),
  }),
  req_tot: total('Requests; for a server, those that it has answered', {
    ...ifHttp({
      B: (counters) => counters.streams,
      S: ({ responses }) => responses.reduce((sum, count) => sum + count),
    }),
    F: (counters, { settings }) => (settings.mode === 'http' ? counters.streams : 0),
  }),
  intercepted: total(
    'Requests that a rule or a service has answered',
    ifHttp({ F: (counters) => counters.intercepted }),
  ),
  comp_in: total("Bytes into the proxy's own compression", compression('bytes_in')),
  comp_out: total('Bytes out of it', compression('bytes_out')),
  comp_rsp: total('Responses that it has compressed', compression('responses')),
  cache_lookups: total(
    "Lookups in the proxy's own caches",
    ifHttp(filterEvents('hit', 'hit', 'miss')),
  ),
  cache_hits: total('Those that found a response', ifHttp(filterEvents('hit', 'hit'))),
  reqbin: total(
    'The same as bin',
    all((counters) => counters.bytesReceived),
  ),
  resbout: total(
    'The same as bout',
    all((counters) => counters.bytesSent),
  ),
  proto: column('SGP:str', "The bind's kind of socket", {
    L: (_, { port, settings }) =>
      port && (settings.quic === null ? STREAM_PROTOCOLS : QUIC_PROTOCOLS)[port.local.family],
  }),
  cli_abrt: total('Streams that the client gave up', {
    B: failures('client_aborted'),
    S: (counters) => counters.abandoned,
  }),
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
    ...column('CGS:str', "The server's or the bind's address", {
      L: (_, { port }) =>
        port && (port.local.family === 'unix' ? 'unix' : formatAddress(port.local)),
      S: (_, { target, address }) => (target.family === 'unix' ? 'unix' : address),
    }),
    level: 'operator',
  },
  mode: column('CGS:str', 'http or tcp', {
    F: (_, { settings }) => settings.mode,
    L: (_, { listener }) => listener.settings.mode,
    B: (_, { settings }) => settings.mode,
    S: (_, { cluster }) => cluster.settings.mode,
  }),
  conn_rate: column('MRP:u32', 'Connections in the last second', {
    F: (counters, _, now) => counters.connectionRate.read(now),
  }),
  conn_rate_max: column('MMP:u32', 'The highest conn_rate', {
    F: (counters) => counters.connectionRate.max,
  }),
  conn_tot: total(
    'Connections accepted',
    downstream((counters) => counters.connections),
  ),
  dcon: total(
    'Connections that connection rules refused',
    downstream((counters) => counters.deniedConnections),
  ),
  dses: total(
    'Connections that session rules refused',
    downstream((counters) => counters.deniedSessions),
  ),
  connect: total('Connects that succeeded or failed', {
    B: (counters) => counters.connections + failedConnects(counters) + counters.retriedConnects,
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
  eint: total('Internal errors', all(failures('internal_error'))),
  used_conn_cur: column('MGP:u32', 'Connections in use', {
    S: (counters, server) => counters.activeConnections - server.idleConnections,
  }),
};
