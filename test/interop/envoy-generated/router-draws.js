// What the families of timeouts and retries share: a router with settings, scripted origins, and the log's verdict.
import { httpFilter, typed } from '#support/envoy.js';
import { until } from '#support/wire.js';

const SLACK = 10_000;
const LOOPBACK = { cidr_ranges: [{ address_prefix: '127.0.0.0', prefix_len: 8 }] };

export const CALL = { 'content-type': 'application/grpc' };
/** With this header a request is internal, and without it not. */
export const FROM_INSIDE = { 'x-forwarded-for': '127.0.0.9' };

/** A manager's fields. Each request is logged with its path. */
export function routerFields(world, router) {
  const inline_string = `${world.name('log')}%REQ(:PATH)% %RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS%\n`;
  const log_format = { text_format_source: { inline_string } };
  const typed_config = typed('access_loggers.stream.v3.StdoutAccessLog', { log_format });
  return {
    access_log: [{ name: 'log', typed_config }],
    http_filters: [httpFilter('router', 'Router', router)],
    internal_address_config: LOOPBACK,
    delayed_close_timeout: '0s',
  };
}

/** The flags and details of the request for that path. */
export async function loggedFor(world, proxy, path) {
  const pattern = new RegExp(`^${world.name('log')}${path} (.*)\n`, 'm');
  await until(() => pattern.test(proxy.output()));
  return pattern.exec(proxy.output())[1];
}

/** The time that is left shrinks as a test runs, so the long limits are whole multiples of ten seconds. */
export function roundTimesLeft({ headers }) {
  for (const name of ['x-envoy-expected-rq-timeout-ms', 'grpc-timeout']) {
    const [, left] = /^(\d+)m?$/.exec(headers[name]) ?? [];
    if (left !== undefined) headers[name] = `up to ${Math.ceil(left / SLACK) * SLACK}`;
  }
}

export function protocolOptions(isHttp2, common) {
  const explicit_http_config = isHttp2
    ? { http2_protocol_options: {} }
    : { http_protocol_options: {} };
  const options = { explicit_http_config, common_http_protocol_options: common };
  return {
    typed_extension_protocol_options: {
      'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
        'upstreams.http.v3.HttpProtocolOptions',
        options,
      ),
    },
  };
}
