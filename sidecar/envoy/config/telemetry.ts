// Envoy's access logs and tracing.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { addressOf, inlineOf, optional, valueOf, type Site } from './site.js';
import { argument, formatOf, headerFetch } from './terms.js';

const USUAL_FORMAT =
  '[%START_TIME%] "%REQ(:METHOD)% %REQ(:PATH)% %PROTOCOL%" %RESPONSE_CODE% %RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION% - "%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" "%UPSTREAM_HOST%"';
const ADDRESSES: Record<string, string | undefined> = {
  'access_loggers.stream.StdoutAccessLog': 'stdout',
  'access_loggers.stream.StderrAccessLog': 'stderr',
  'access_loggers.file.FileAccessLog': 'stdout',
};

function lineOf(logger: Part, http: boolean): string {
  const format = logger.part('log_format') ?? logger;
  const convert = (text: string): string =>
    formatOf(
      http ? text : text.replace(/%(REQ|RESP)\([^)]*\)(:\d+)?%|%PROTOCOL%/g, '-'),
      true,
      (operator) => (logger.note(`the log operator ${operator}`), '-'),
    );
  const fields =
    format.raw<Record<string, unknown>>('json_format') ??
    format.raw<Record<string, unknown>>('typed_json_format');
  const source = format.part('text_format_source');
  format.ignore('omit_empty_values', 'content_type', 'formatters', 'json_format_options');
  if (fields === undefined)
    return convert(
      (source
        ? inlineOf(source)
        : (format.text('text_format') ?? format.text('format') ?? USUAL_FORMAT)
      ).trimEnd(),
    );
  const escaped = (value: unknown): string =>
    convert(JSON.stringify(value)).replace(
      /%\[(.*?)]/g,
      (_, expression) => `%[${expression},json(utf8s)]`,
    );
  return `{${Object.entries(fields)
    .map(([key, value]) => `${escaped(key)}:${escaped(value)}`)
    .join(',')}}`;
}

/** A log changes no traffic, so what is lacking here is only noted. */
export function logOf(owner: Part, http: boolean): spec.Log | undefined {
  let log: spec.Log | undefined;
  for (const entry of owner.parts('access_log')) {
    const logger = entry.part('typed_config');
    const address = ADDRESSES[logger?.type ?? ''];
    if (logger === undefined || address === undefined || log !== undefined) {
      entry.note(`the access log ${entry.text('name')}`);
      entry.skip();
      continue;
    }
    const path = logger.text('path');
    entry.text('name');
    entry.ignore('filter');
    if (path !== undefined && !path.startsWith('/dev/'))
      entry.note(`the path ${path}, whose lines go to standard output`);
    const format = lineOf(logger, http);
    if (path !== '/dev/null')
      log = {
        format,
        targets: [{ address: path === '/dev/stderr' ? 'stderr' : address, maxLength: 65_535 }],
      };
  }
  return log;
}

function collectorOf(config: Part, site: Site): spec.TracingSettings | null {
  const http = config.part('http_service')?.need('http_uri');
  const name =
    http?.text('cluster') ?? config.part('grpc_service')?.part('envoy_grpc')?.text('cluster_name');
  const cluster = site.peek('cluster', name ?? '');
  const address = cluster
    ?.part('load_assignment')
    ?.parts('endpoints')[0]
    ?.parts('lb_endpoints')[0]
    ?.part('endpoint')
    ?.part('address');
  if (address === undefined) return null;
  const endpoint = `${cluster?.has('transport_socket') ? 'https' : 'http'}://${addressOf(address)}`;
  return {
    endpoint,
    protocol: http ? 'http/protobuf' : 'grpc',
    serviceName: config.text('service_name'),
    defaults: { percent: 0 },
  };
}

export function tracingOf(tracing: Part | undefined, site: Site): spec.Tracing | undefined {
  if (tracing === undefined) return undefined;
  const config = tracing.part('provider')?.part('typed_config');
  const settings =
    config?.type === 'config.trace.OpenTelemetryConfig' ? collectorOf(config, site) : null;
  if (settings !== null) site.emit('settings', { name: 'global', tracing: settings });
  else if (config !== undefined)
    tracing.note('a tracer other than OpenTelemetry to a cluster with a fixed endpoint');
  const attributes = tracing.parts('custom_tags').flatMap((tag) => {
    const [text, header] = [
      tag.part('literal')?.text('value'),
      tag.part('request_header')?.text('name'),
    ];
    return text === undefined && header === undefined
      ? []
      : [
          {
            name: tag.text('tag'),
            expression: header ? headerFetch(header) : `str(${argument(text ?? '')})`,
          },
        ];
  });
  const percent = Math.min(
    valueOf(tracing.part('random_sampling')) ?? 100,
    valueOf(tracing.part('overall_sampling')) ?? 100,
  );
  tracing.skip();
  return { percent, attributes: optional(attributes) };
}
