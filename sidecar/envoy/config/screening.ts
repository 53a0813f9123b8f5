// What Envoy's connection manager does to a request before it is routed, as filters.
import type * as spec from '../../model/generated/types.js';
import { detectorsOf } from './ip-detection.js';
import { localRepliesOf } from './local-replies.js';
import type { Part } from './part.js';
import { isQuiet } from './router.js';
import { optional, rangeOf } from './site.js';
import { connectionAgeOf, headLimitOf } from './timeouts.js';

const ESCAPED_SLASHES: Record<string, spec.EscapedSlashes | undefined> = {
  IMPLEMENTATION_SPECIFIC_DEFAULT: undefined,
  KEEP_UNCHANGED: undefined,
  REJECT_REQUEST: 'refuse',
  UNESCAPE_AND_FORWARD: 'decode',
  UNESCAPE_AND_REDIRECT: 'redirect',
};
const CLIENT_CERTS: Record<string, spec.CertificateForwarding | undefined> = {
  SANITIZE: undefined,
  SANITIZE_SET: { add: true },
  FORWARD_ONLY: { keep: true },
  APPEND_FORWARD: { keep: true, add: true },
  ALWAYS_FORWARD_ONLY: undefined,
};

/** What an `internal_address_config` without ranges stands for. */
const PRIVATE = [
  '10.0.0.0/8',
  '172.16.0.0/12',
  '192.168.0.0/16',
  '127.0.0.1/32',
  'fd00::/8',
  '::1/128',
];

const UNDERSCORES: Record<string, spec.Underscores | undefined> = {
  ALLOW: undefined,
  REJECT_REQUEST: 'refuse',
  DROP_HEADER: 'drop',
};
const SERVER_FIELDS: Record<string, spec.ServerField | undefined> = {
  OVERWRITE: undefined,
  APPEND_IF_ABSENT: 'if_absent',
  PASS_THROUGH: 'keep',
};

export function normalizationOf(manager: Part): spec.Normalization {
  const http1 = manager.part('http_protocol_options');
  const common = manager.part('common_http_protocol_options');
  const ownPort = manager.flag('strip_matching_host_port') ? 'own' : undefined;
  return {
    resolvePath: manager.flag('normalize_path'),
    mergeSlashes: manager.flag('merge_slashes'),
    escapedSlashes: manager.choose(
      'path_with_escaped_slashes_action',
      ESCAPED_SLASHES,
      'KEEP_UNCHANGED',
    ),
    refuseHttp10: http1?.flag('accept_http_10') ? undefined : true,
    defaultHost: http1?.text('default_host_for_http_10'),
    refuseAbsoluteTargets: http1?.flag('allow_absolute_url') === false || undefined,
    stripPort: manager.flag('strip_any_host_port') ? 'any' : ownPort,
    stripFinalDot: manager.flag('strip_trailing_host_dot'),
    underscores: common?.choose('headers_with_underscores_action', UNDERSCORES, 'ALLOW'),
    refuseIncomplete: true,
    refuseHiddenFields: true,
    joinLines: true,
    dropBadReferer: true,
  };
}

function emulationOf(manager: Part): spec.EnvoyEmulation {
  const trustsNobody = manager.flag('use_remote_address') && !manager.has('xff_num_trusted_hops');
  return {
    serverField: manager.choose('server_header_transformation', SERVER_FIELDS, 'OVERWRITE'),
    serverName: manager.text('server_name'),
    via: manager.text('via'),
    quiet: isQuiet(manager) || undefined,
    operations: manager.has('tracing') || undefined,
    forwardedPort: manager.flag('append_x_forwarded_port'),
    replaceForwardedPort: trustsNobody || undefined,
    answerContinue: manager.flag('proxy_100_continue') ? undefined : true,
    echoRequestId: manager.flag('always_set_request_id_in_response'),
    maxConnectionAge: connectionAgeOf(manager),
    headLimit: headLimitOf(manager)[1],
  };
}

function certificateOf(manager: Part): spec.CertificateForwarding | undefined {
  const mode = manager.choose('forward_client_cert_details', CLIENT_CERTS, 'SANITIZE');
  const details = manager.part('set_current_client_cert_details');
  const parts = ['cert', 'chain', 'subject', 'uri', 'dns'].filter((key) => details?.flag(key));
  return mode && { ...mode, ...Object.fromEntries(parts.map((key) => [key, true])) };
}

function forwardingOf(manager: Part, routes: Part | undefined): spec.Forwarding {
  const internal = manager.part('internal_address_config');
  const scheme = manager.part('scheme_header_transformation');
  return {
    edge: manager.flag('use_remote_address'),
    trustedHops: manager.number('xff_num_trusted_hops'),
    skipAppend: manager.flag('skip_xff_append'),
    internalRanges: internal && (optional(internal.parts('cidr_ranges').map(rangeOf)) ?? PRIVATE),
    internalUnixSockets: internal?.flag('unix_sockets'),
    internalHeaders: optional(routes?.texts('internal_only_headers') ?? []),
    requestId: manager.flag('generate_request_id') ?? true,
    keepExternalRequestId: manager.flag('preserve_external_request_id'),
    clientCertificate: certificateOf(manager),
    keepOrders: true,
    hideLoopback:
      manager.flag('use_remote_address') ||
      manager.has('original_ip_detection_extensions') ||
      undefined,
    detectors: detectorsOf(manager),
    scheme: scheme?.text('scheme_to_overwrite'),
    serverScheme: scheme?.flag('match_upstream'),
  };
}

/** `routes` is its route configuration. */
export function screeningOf(
  manager: Part,
  routes: Part | undefined,
): Pick<spec.Listener, 'filters' | 'clientCertHeader'> {
  return {
    clientCertHeader: manager.has('forward_client_cert_details') ? 'keep' : 'drop',
    filters: [
      { forwarding: forwardingOf(manager, routes) },
      { normalization: normalizationOf(manager) },
      { envoyEmulation: emulationOf(manager) },
      ...localRepliesOf(manager),
    ],
  };
}
