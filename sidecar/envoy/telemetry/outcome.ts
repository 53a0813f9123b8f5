// How a stream ended, in Envoy's words: its response flags, and the details behind its status.
import { DECISIONS } from '../../filters/access/decisions.js';
import { BadOrder } from '../../filters/emulation/orders.js';
import { expiryOf, type Expiry } from '../../filters/emulation/replies.js';
import { UNDETECTED } from '../../filters/forwarding/client.js';
import { HEALTH_CHECK } from '../../filters/health/state.js';
import { Refusal } from '../../filters/jwt/refusal.js';
import { DELAYED } from '../../filters/fault.js';
import { ANSWERED_PREFLIGHT } from '../../filters/preflight.js';
import { NoRateVerdict, OverLimit } from '../../filters/rate-service/failures.js';
import type { Failure } from '../../http/failure.js';
import { ErrorCode } from '../../http/h2/frames.js';
import { ServerReset } from '../../http/h2/reset.js';
import { DROPPED } from '../../stream/dispatch.js';
import type { Exchange } from '../../stream/exchange.js';

/** A flag, or '', and the details. */
type Ending = readonly [flag: string, details: string];

export const LONG_FLAGS: Readonly<Record<string, string | undefined>> = {
  DC: 'DownstreamConnectionTermination',
  DI: 'DelayInjected',
  DPE: 'DownstreamProtocolError',
  DR: 'DownstreamRemoteReset',
  DT: 'DurationTimeout',
  FI: 'FaultInjected',
  IH: 'InvalidEnvoyRequestHeaders',
  LH: 'FailedLocalHealthCheck',
  LR: 'LocalReset',
  NC: 'NoClusterFound',
  NR: 'NoRouteFound',
  OM: 'OverloadManagerTerminated',
  RL: 'RateLimited',
  RLSE: 'RateLimitServiceError',
  SI: 'StreamIdleTimeout',
  UAEX: 'UnauthorizedExternalService',
  UC: 'UpstreamConnectionTermination',
  UF: 'UpstreamConnectionFailure',
  UH: 'NoHealthyUpstream',
  UMSDR: 'UpstreamMaxStreamDurationReached',
  UO: 'UpstreamOverflow',
  UPE: 'UpstreamProtocolError',
  UR: 'UpstreamRemoteReset',
  URX: 'UpstreamRetryLimitExceeded',
  UT: 'UpstreamRequestTimeout',
};

const TIMEOUTS: Record<Expiry, Ending> = {
  idle: ['SI', 'stream_idle_timeout'],
  head: ['', 'request_header_timeout'],
  request: ['', 'request_overall_timeout'],
  stream: ['', 'max_duration_timeout'],
  response: ['UT', 'response_timeout'],
  perTry: ['UT', 'upstream_per_try_timeout'],
  perTryIdle: ['UT', 'upstream_per_try_idle_timeout'],
  attempt: ['UMSDR', 'upstream_max_stream_duration_reached'],
};

const CONNECT_ERRORS: Record<string, string | undefined> = {
  ECONNREFUSED: 'Connection refused',
  ECONNRESET: 'Connection reset by peer',
  EHOSTUNREACH: 'No route to host',
  ENETUNREACH: 'Network is unreachable',
  ETIMEDOUT: 'Connection timed out',
};

export function withoutBlanks(text: string): string {
  return text.replace(/\s/g, '_');
}

function transportReason({ kind, detail }: Failure): string | undefined {
  if (kind === 'tls_failed') return `TLS_error:|${detail}:TLS_error_end`;
  if (kind !== 'connect_failed') return undefined;
  return `delayed connect error: ${CONNECT_ERRORS[detail] ?? detail}`;
}

function upstreamReset(stream: Exchange, flag: string, reason: string): Ending {
  const moment = stream.response === null || stream.ownResponse ? 'before' : 'after';
  return [flag, `upstream_reset_${moment}_response_started{${reason}}`];
}

function serverClosed(stream: Exchange, failure: Failure): Ending {
  if (failure instanceof ServerReset) {
    const refused = failure.code === ErrorCode.REFUSED_STREAM;
    return upstreamReset(stream, 'UR', refused ? 'remote refused stream reset' : 'remote reset');
  }
  if (failure.detail === 'closed within the response')
    return upstreamReset(stream, 'UPE', 'protocol error');
  return upstreamReset(stream, 'UC', 'connection termination');
}

/** The name of the rule that denied the stream, or "none"; undefined if no access policy did. */
function denyingRule({ ruleState }: Exchange): string | undefined {
  const last = ruleState?.get(DECISIONS)?.at(-1);
  if (last === undefined || last.allowed || last.dryRun) return undefined;
  return last.rule?.name ?? 'none';
}

function denial(stream: Exchange, failure: Failure): Ending {
  const { detail } = failure;
  if (failure instanceof Refusal) return ['', `jwt_authn_access_denied{${failure.text ?? ''}}`];
  if (failure instanceof NoRateVerdict) return ['RLSE', 'rate_limiter_error'];
  if (detail === UNDETECTED) return ['', 'rejecting_because_detection_failed'];
  const rule = denyingRule(stream);
  if (rule !== undefined) return ['', `rbac_access_denied_matched_policy[${rule}]`];
  if (detail.includes('upgrade')) return ['', 'upgrade_failed'];
  const why = /^by filter [\w.-]+: (.*)/.exec(detail)?.[1] ?? '';
  if (why.startsWith('the service denied it')) return ['UAEX', 'ext_authz_denied'];
  if (why.startsWith('no verdict')) return ['UAEX', 'ext_authz_error'];
  if (why.endsWith('another origin')) return ['', 'csrf_origin_mismatch'];
  if (/^(no|invalid)_\w+$/.test(why)) return ['', `${why}_for_basic_auth`];
  if (why.includes('too large')) return ['', 'request_payload_too_large'];
  return ['', 'access_denied'];
}

function badRequest({ request }: Exchange, failure: Failure): Ending {
  const { detail } = failure;
  if (failure instanceof BadOrder)
    return ['IH', `request_headers_failed_strict_check{${failure.field}}`];
  if (detail.includes('path has')) return ['', 'path_normalization_failed'];
  if (detail === 'missing or invalid Host') return ['', 'missing_host_header'];
  const isHttp2 = request?.version === '2.0';
  return ['DPE', isHttp2 ? 'http2.violation.of.messaging.rule' : 'http1.codec_error'];
}

function endingOf(stream: Exchange, failure: Failure): Ending {
  const { kind, detail } = failure;
  switch (kind) {
    case 'bad_request':
      return badRequest(stream, failure);
    case 'head_too_large':
      return [
        'DPE',
        `http1.${detail.includes('fields') ? 'too_many_headers' : 'headers_too_large'}`,
      ];
    case 'unsupported_coding':
      return ['DPE', 'http1.invalid_transfer_encoding'];
    case 'unsupported_version':
      return ['DPE', 'low_version'];
    case 'client_timeout':
    case 'deadline_exceeded':
    case 'server_timeout':
      return TIMEOUTS[expiryOf(stream, failure) as Expiry];
    case 'client_aborted':
      if (detail.startsWith('reset with')) return ['DR', 'http2.remote_reset'];
      return ['DC', 'downstream_remote_disconnect'];
    case 'denied':
    case 'tarpitted':
      return denial(stream, failure);
    case 'rate_limited':
      return ['RL', failure instanceof OverLimit ? 'request_rate_limited' : 'local_rate_limited'];
    case 'no_route':
      return ['NR', detail.includes('absolute') ? 'absolute_path_rejected' : 'route_not_found'];
    case 'no_cluster':
      return ['NC', 'cluster_not_found'];
    case 'no_server':
      return ['UH', 'no_healthy_upstream'];
    case 'queue_full':
    case 'queue_timeout':
      return upstreamReset(stream, 'UO', 'overflow');
    case 'fault_injected':
      return ['FI', 'fault_filter_abort'];
    case 'connect_failed':
    case 'tls_failed':
      return upstreamReset(stream, 'UF', `remote connection failure|${transportReason(failure)}`);
    case 'connect_timeout':
      return upstreamReset(stream, 'UF', 'connection timeout');
    case 'server_closed':
      return serverClosed(stream, failure);
    case 'bad_response':
      return upstreamReset(stream, 'UPE', 'protocol error');
    case 'overloaded':
      return detail === DROPPED ? ['DO', 'drop_overload'] : ['OM', 'overload'];
    case 'killed':
      return ['DC', `downstream_local_disconnect(${detail})`];
    case 'internal_error':
      return ['LR', 'internal_error'];
  }
}

/** Most ways for a TCP session to end have no flag. */
function sessionFlags({ kind, detail }: Failure): string {
  switch (kind) {
    case 'connect_failed':
    case 'connect_timeout':
    case 'tls_failed':
      return 'UF,URX';
    case 'no_route':
      return detail === NO_CHAIN ? 'NR' : 'NC';
    case 'no_cluster':
      return 'NC';
    case 'no_server':
      return 'UH';
    case 'queue_full':
    case 'queue_timeout':
      return 'UO';
    case 'server_closed':
      return detail === 'ECONNRESET' ? 'UR' : '-';
    case 'deadline_exceeded':
      return 'DT';
    default:
      return '-';
  }
}

/** The detail of the failure of a connection that no chain took. */
export const NO_CHAIN = 'no chain matched';

function ownHealthAnswer({ ruleState }: Exchange): string | undefined {
  const answer = ruleState?.get(HEALTH_CHECK);
  return answer === 'by_server' ? undefined : answer;
}

/** As in "UH" or "URX,UF"; "-" if there is none. */
export function responseFlags(stream: Exchange): string {
  const { failure, retryRefusal } = stream;
  if (stream.mode === 'tcp') return failure === null ? '-' : sessionFlags(failure);
  if (ownHealthAnswer(stream) !== undefined && stream.response?.status !== 200) return 'LH';
  const delayed = stream.ruleState?.get(DELAYED) === true;
  if (failure === null && retryRefusal === null) return delayed ? 'DI' : '-';
  const flags = new Set(delayed ? ['DI'] : []);
  // Without a policy for retries there is no limit to exceed.
  if (retryRefusal === 'count' && (stream.ownRetry ?? stream.route?.retry)) flags.add('URX');
  if (retryRefusal === 'budget') flags.add('UO');
  if (failure !== null) flags.add(endingOf(stream, failure)[0]);
  flags.delete('');
  return [...flags].join(',') || '-';
}

/** As in "via_upstream". It may have blanks. Undefined for a TCP session, or before there is a response. */
export function responseDetails(stream: Exchange): string | undefined {
  const { failure, response, attempt } = stream;
  if (stream.mode === 'tcp')
    return failure?.detail === NO_CHAIN ? 'filter_chain_not_found' : undefined;
  if (failure !== null) return endingOf(stream, failure)[1];
  if (response === null) return undefined;
  if (attempt !== null && !stream.ownResponse) return 'via_upstream';
  const health = ownHealthAnswer(stream);
  if (health !== undefined) return `health_check_${health}`;
  return stream.ruleState?.get(ANSWERED_PREFLIGHT) ? 'cors_response' : 'direct_response';
}

/** Why the proxy has ended a TCP session, if it has. */
export function terminationDetails(stream: Exchange): string | undefined {
  if (stream.mode !== 'tcp' || stream.failure?.kind !== 'denied') return undefined;
  return denial(stream, stream.failure)[1];
}

/** Why the last attempt got no connection, if its transport has said. */
export function transportFailure({ attempt }: Exchange): string | undefined {
  return attempt?.failure ? transportReason(attempt.failure) : undefined;
}
