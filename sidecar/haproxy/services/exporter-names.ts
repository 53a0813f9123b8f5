// HAProxy's names for the metrics that `show stat` and `show info` have too.

export interface ColumnMetric {
  readonly column: string;
  /** Turns milliseconds into seconds. */
  readonly divisor?: number;
  /** The kinds of row that have it, if not all that have the column. */
  readonly kinds?: string;
  /** A row with no value has no series, where others have NaN. */
  readonly sparse?: boolean;
}

export const COLUMN_METRICS: Record<string, ColumnMetric> = {
  current_queue: { column: 'qcur' },
  max_queue: { column: 'qmax' },
  current_sessions: { column: 'scur' },
  max_sessions: { column: 'smax' },
  limit_sessions: { column: 'slim' },
  sessions_total: { column: 'stot' },
  bytes_in_total: { column: 'bin' },
  bytes_out_total: { column: 'bout' },
  requests_denied_total: { column: 'dreq' },
  responses_denied_total: { column: 'dresp' },
  request_errors_total: { column: 'ereq' },
  connection_errors_total: { column: 'econ' },
  response_errors_total: { column: 'eresp' },
  retry_warnings_total: { column: 'wretr' },
  redispatch_warnings_total: { column: 'wredis' },
  weight: { column: 'weight' },
  uweight: { column: 'uweight' },
  active_servers: { column: 'act', kinds: 'B' },
  backup_servers: { column: 'bck', kinds: 'B' },
  check_failures_total: { column: 'chkfail' },
  check_up_down_total: { column: 'chkdown' },
  check_last_change_seconds: { column: 'lastchg' },
  downtime_seconds_total: { column: 'downtime' },
  queue_limit: { column: 'qlimit' },
  current_throttle: { column: 'throttle' },
  loadbalanced_total: { column: 'lbtot' },
  limit_session_rate: { column: 'rate_lim' },
  max_session_rate: { column: 'rate_max' },
  check_code: { column: 'check_code', sparse: true },
  check_duration_seconds: { column: 'check_duration', sparse: true, divisor: 1000 },
  http_requests_rate_max: { column: 'req_rate_max', sparse: true },
  http_requests_total: { column: 'req_tot', sparse: true, kinds: 'FB' },
  client_aborts_total: { column: 'cli_abrt' },
  server_aborts_total: { column: 'srv_abrt' },
  last_session_seconds: { column: 'lastsess' },
  queue_time_average_seconds: { column: 'qtime', divisor: 1000 },
  connect_time_average_seconds: { column: 'ctime', divisor: 1000 },
  response_time_average_seconds: { column: 'rtime', divisor: 1000 },
  total_time_average_seconds: { column: 'ttime', divisor: 1000 },
  max_queue_time_seconds: { column: 'qtime_max', divisor: 1000 },
  max_connect_time_seconds: { column: 'ctime_max', divisor: 1000 },
  max_response_time_seconds: { column: 'rtime_max', divisor: 1000 },
  max_total_time_seconds: { column: 'ttime_max', divisor: 1000 },
  intercepted_requests_total: { column: 'intercepted', sparse: true },
  http_cache_lookups_total: { column: 'cache_lookups', sparse: true },
  http_cache_hits_total: { column: 'cache_hits', sparse: true },
  http_comp_bytes_in_total: { column: 'comp_in' },
  http_comp_bytes_out_total: { column: 'comp_out' },
  http_comp_responses_total: { column: 'comp_rsp' },
  connections_rate_max: { column: 'conn_rate_max' },
  connections_total: { column: 'conn_tot' },
  denied_connections_total: { column: 'dcon' },
  denied_sessions_total: { column: 'dses' },
  connection_attempts_total: { column: 'connect' },
  connection_reuses_total: { column: 'reuse' },
  idle_connections_current: { column: 'srv_icur' },
  idle_connections_limit: { column: 'src_ilim' },
  used_connections_current: { column: 'used_conn_cur' },
  internal_errors_total: { column: 'eint' },
};

/** By the name in `show info`. */
export const PROCESS_METRICS: Record<string, string | undefined> = {
  Nbthread: 'nbthread',
  Nbproc: 'nbproc',
  Process_num: 'relative_process_id',
  Uptime_sec: 'uptime_seconds',
  Maxconn: 'max_connections',
  CurrConns: 'current_connections',
  CumConns: 'connections_total',
  CumReq: 'requests_total',
  ConnRate: 'current_connection_rate',
  ConnRateLimit: 'limit_connection_rate',
  SessRateLimit: 'limit_session_rate',
  Stopping: 'stopping',
  Listeners: 'listeners',
  DroppedLogs: 'dropped_logs_total',
  TotalBytesOut: 'bytes_out_total',
  Start_time_sec: 'start_time_seconds',
};

/** By the title in `show resolvers`. */
export const RESOLVER_METRICS: Record<string, { name: string; help: string }> = {
  sent: { name: 'sent', help: 'Queries sent' },
  snd_error: { name: 'send_error', help: 'Queries that could not be sent' },
  valid: { name: 'valid', help: 'Usable answers' },
  cname: { name: 'cname', help: 'Answers with an alias' },
  cname_error: { name: 'cname_error', help: 'Aliases that led nowhere' },
  any_err: { name: 'any_err', help: 'Answers with no record' },
  nx: { name: 'nx', help: 'Answers that there is no such name' },
  timeout: { name: 'timeout', help: 'Queries with no answer in time' },
  refused: { name: 'refused', help: 'Queries refused' },
  other: { name: 'other', help: 'Answers with any other error' },
  invalid: { name: 'invalid', help: 'Malformed answers' },
  truncated: { name: 'truncated', help: 'Answers that were cut short' },
};
