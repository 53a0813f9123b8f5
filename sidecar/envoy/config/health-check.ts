// Envoy's active health checks.
import type * as spec from '../../model/generated/types.js';
import { METHODS_WITH_BODY } from '../validation/clusters.js';
import { binaryOf } from './bytes.js';
import { additionsOf } from './header-edits.js';
import type { Part } from './part.js';
import type { Message } from './schema.js';
import { optional } from './site.js';
import { textMatchOf } from './terms.js';
import type { Transports } from './transports.js';

const CODECS: Record<string, spec.Protocol> = { HTTP1: 'http1', HTTP2: 'http2' };
const USUAL_BUFFER = 1024;
const MAX_BUFFER = 16_384;
const MAX_THRESHOLD = 1_000_000;

/** Of a Payload. */
function hexOf(payload: Part): string {
  const binary = payload.text('binary');
  if (binary === undefined) return payload.text('text') ?? '';
  return (binaryOf(binary) ?? Buffer.from(binary)).toString('hex');
}

function payloadsOf(probe: Part): spec.TcpProbe {
  const sent = probe.part('send');
  return { sendHex: sent && hexOf(sent), expectHex: optional(probe.parts('receive').map(hexOf)) };
}

function statusesOf(probe: Part, key: string): string | undefined {
  const textOf = (range: Part): string =>
    `${range.number('start')}-${(range.number('end') ?? 0) - 1}`;
  return optional(probe.parts(key).map(textOf))?.join(',');
}

/** The fields of a check's request, after the changes that `probe` has under these keys. */
function headersOf(probe: Part, toAdd: string, toRemove?: string): string[] {
  const removed = toRemove ? probe.texts(toRemove).map((name) => name.toLowerCase()) : [];
  const fields = new Map([['user-agent', ['Envoy/HC']]]);
  for (const name of removed) fields.delete(name);
  const present = new Set(fields.keys());
  for (const edit of additionsOf(probe, toAdd)) {
    const { name = '', action, envoyFormat = '', value = envoyFormat, keepEmpty } = edit;
    // A stored snapshot may have one, so it is not refused.
    if (envoyFormat)
      probe.note(`the operators in a check's ${name}, which is sent as written`, 'warn');
    const values = fields.get(name);
    if (value === '' && !keepEmpty) continue;
    if (action === (present.has(name) ? 'add_if_absent' : 'set_if_present')) continue;
    if (values === undefined || action?.startsWith('set')) fields.set(name, [value]);
    else if (action === 'append') fields.set(name, [[...values, value].filter(Boolean).join(',')]);
    else values.push(value);
  }
  return [...fields].flatMap(([name, values]) => values.map((value) => `${name}: ${value}`));
}

function httpProbeOf(http: Part): spec.HttpProbe {
  const { sendHex, expectHex } = payloadsOf(http);
  const buffer = http.number('response_buffer_size') ?? USUAL_BUFFER;
  if (expectHex && buffer > MAX_BUFFER)
    http.refuse('response_buffer_size', `can be at most ${MAX_BUFFER}`);
  const service = http.part('service_name_matcher');
  const method = http.text('method');
  const protocol = http.choose('codec_client_type', CODECS, 'HTTP1');
  const headers = headersOf(http, 'request_headers_to_add', 'request_headers_to_remove');
  if (protocol === 'http1' && !sendHex && METHODS_WITH_BODY.includes(method ?? 'GET'))
    headers.push('content-length: 0');
  return {
    method,
    path: http.text('path'),
    protocol,
    headers: optional(headers),
    bodyHex: sendHex,
    statuses: statusesOf(http, 'expected_statuses') ?? '200',
    retriableStatuses: statusesOf(http, 'retriable_statuses'),
    expectHex,
    expectWithin: (expectHex && buffer) || undefined,
    expectHeader: service && {
      name: 'x-envoy-upstream-healthchecked-cluster',
      value: textMatchOf(service),
    },
    degradedHeader: 'x-envoy-degraded',
  };
}

function probeOf(check: Part, cluster: Part): spec.Check {
  const name = cluster.text('name');
  const http = check.part('http_health_check');
  if (http) return { http: httpProbeOf(http), authority: http.text('host') ?? name };
  const grpc = check.part('grpc_health_check');
  if (!grpc) return { tcp: payloadsOf(check.part('tcp_health_check') ?? check.unsupported()) };
  const deadline = `grpc-timeout: ${Math.floor(check.number('timeout') ?? 0)}m`;
  const headers = [deadline, ...headersOf(grpc, 'initial_metadata')];
  return {
    grpc: { service: grpc.text('service_name'), headers },
    authority: grpc.text('authority') ?? name,
  };
}

function scheduleOf(check: Part): spec.Check {
  const time = (key: string): number | undefined =>
    check.has(key) ? Math.max(1, check.number(key) as number) : undefined;
  const threshold = (key: string): number => Math.min(check.number(key) || 1, MAX_THRESHOLD);
  return {
    interval: time('interval'),
    downInterval: time('unhealthy_interval'),
    fastInterval: time('unhealthy_edge_interval') ?? time('unhealthy_interval'),
    risingInterval: time('healthy_edge_interval') ?? time('interval'),
    maxFirstDelay: check.number('initial_jitter') ?? 0,
    deadline: time('timeout'),
    rise: threshold('healthy_threshold'),
    fall: threshold('unhealthy_threshold'),
  };
}

export function checkOf(cluster: Part, transports: Transports): spec.Check | undefined {
  const [check, second] = cluster.parts('health_checks');
  // Neither means anything without a check.
  const excuseUnchecked = cluster.part('common_lb_config')?.flag('ignore_new_hosts_until_first_hc');
  const removesAtOnce = cluster.flag('ignore_health_on_host_removal');
  if (check === undefined) return undefined;
  if (!removesAtOnce && ['EDS', 'STRICT_DNS'].includes(cluster.text('type') ?? ''))
    check.note('keeping a removed endpoint for as long as it passes its check');
  second?.refuse(null, 'only one check is supported');
  // Envoy has it in its protos alone.
  check.ignore('alt_port');
  const criteria = check.raw<Message>('transport_socket_match_criteria');
  return {
    ...probeOf(check, cluster),
    ...scheduleOf(check),
    initial: 'down',
    failAtOnce: true,
    excuseUnchecked,
    downHeader: 'x-envoy-immediate-health-check-fail',
    alpn: optional(check.part('tls_options')?.texts('alpn_protocols') ?? []),
    transport: criteria && transports.withLabels(criteria),
  };
}

/** What an Endpoint says of its own check. */
export function ownCheckOf(endpoint: Part): spec.Check | undefined {
  const config = endpoint.part('health_check_config');
  if (config === undefined) return undefined;
  const address = config.part('address');
  const socket = address && (address.part('socket_address') ?? address.unsupported());
  const port = socket?.number('port_value') || undefined;
  return {
    enabled: config.flag('disable_active_health_check') ? false : undefined,
    host: socket?.text('address'),
    port: config.number('port_value') ?? port,
    authority: config.text('hostname'),
  };
}
