// Envoy's access logs. A log changes no traffic, so what is lacking here is only noted.
import type { AccessLog, Filter } from '../../model/generated/types.js';
import { LOG_FILE_RULE, mayWriteLog } from '../telemetry/log-files.js';
import {
  customTagsOf,
  grpcCollector,
  httpCollector,
  nodeOf,
  noteAt,
  resourceOf,
  usableFormat,
} from './collectors.js';
import { conditionOf, needsNoRoute } from './log-filters.js';
import type { Part } from './part.js';
import { inlineOf, optional, type Site } from './site.js';

const USUAL_FORMAT =
  '[%START_TIME%] "%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%" %RESPONSE_CODE% ' +
  '%RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION% %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% ' +
  '"%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" "%UPSTREAM_HOST%"\n';

const STANDARD_STREAMS: Record<string, string | undefined> = {
  '/dev/stdout': 'stdout',
  '/dev/stderr': 'stderr',
  '/dev/fd/1': 'stdout',
  '/dev/fd/2': 'stderr',
};

function sourcedFormatOf(source: Part): string | undefined {
  if (!source.has('filename')) return source.text('inline_string') ?? source.text('inline_bytes');
  if (source.isTrusted) return inlineOf(source);
  noteAt(source, 'a format in a file; the default is used');
  return undefined;
}

function formatOf(logger: Part): AccessLog {
  const format = logger.part('log_format') ?? logger;
  const omitEmpty = format.flag('omit_empty_values');
  const template = format.raw('json_format') ?? format.raw('typed_json_format');
  if (template !== undefined) {
    const mend = (_key: string, value: unknown): unknown =>
      typeof value === 'string' ? usableFormat(value, format) : value;
    return { json: JSON.stringify(template, mend), omitEmpty };
  }
  const source = format.part('text_format_source');
  const inline = source && sourcedFormatOf(source);
  const text = inline || format.text('text_format') || format.text('format') || USUAL_FORMAT;
  return { text: usableFormat(text, format), omitEmpty };
}

function fileLog(logger: Part, site: Site): AccessLog | undefined {
  const given = logger.text('path') ?? '';
  if (given === '/dev/null') return undefined;
  const path = STANDARD_STREAMS[given] ?? (site.isStatic || mayWriteLog(given) ? given : undefined);
  if (path === undefined) noteAt(logger, `lines for ${given} go to stdout: ${LOG_FILE_RULE}`);
  return { ...formatOf(logger), path: path ?? 'stdout' };
}

/** The members of a KeyValueList, of which only those with text are taken. */
function pairsOf(list: Part | undefined): [string, string][] {
  return (list?.parts('values') ?? []).flatMap((pair): [string, string][] => {
    const text = pair.part('value')?.text('string_value');
    if (text === undefined) noteAt(pair, 'a value that is not a string');
    return text === undefined ? [] : [[pair.text('key') ?? '', text]];
  });
}

function builtInLabels(logName: string | undefined, site: Site): [string, string][] {
  const { id = '', cluster = '', locality } = nodeOf(site);
  return [
    ['log_name', logName ?? ''],
    ['zone_name', locality?.zone ?? ''],
    ['cluster_name', cluster],
    ['node_name', id],
  ];
}

function otlpLog(logger: Part, site: Site): AccessLog | undefined {
  const common = logger.part('common_config');
  const collector =
    httpCollector(logger.part('http_service')) ??
    grpcCollector(logger.part('grpc_service') ?? common?.part('grpc_service'), site);
  if (collector === undefined) return void noteAt(logger, 'a log with no collector');
  const logName = logger.text('log_name') ?? common?.text('log_name');
  const labels = logger.flag('disable_builtin_labels') ? [] : builtInLabels(logName, site);
  const resource = resourceOf(logger, [...labels, ...pairsOf(logger.part('resource_attributes'))]);
  const body = logger.part('body')?.text('string_value');
  const attributes = pairsOf(logger.part('attributes')).map(([name, format]) => ({
    name,
    format: usableFormat(format, logger),
    otherwise: '-',
  }));
  return {
    collector: { ...collector, resource: optional(resource) },
    text: body && usableFormat(body, logger),
    attributes: optional([...attributes, ...customTagsOf(logger)]),
  };
}

function logOf(entry: Part, site: Site): AccessLog | undefined {
  const logger = entry.part('typed_config');
  switch (logger?.type) {
    case 'access_loggers.stream.StdoutAccessLog':
      return { ...formatOf(logger), path: 'stdout' };
    case 'access_loggers.stream.StderrAccessLog':
      return { ...formatOf(logger), path: 'stderr' };
    case 'access_loggers.file.FileAccessLog':
      return fileLog(logger, site);
    case 'access_loggers.open_telemetry.OpenTelemetryAccessLogConfig':
      return otlpLog(logger, site);
    default:
      return void noteAt(entry, `the logger ${entry.text('name')}, to which nothing is sent`);
  }
}

/** `owner` is a connection manager, a TCP proxy or, with `connections`, a listener. */
export function accessLogsOf(owner: Part, site: Site, connections = false): Filter[] {
  return owner.parts('access_log').flatMap((entry, index) => {
    const log = logOf(entry, site);
    const filter = entry.part('filter');
    const only = filter && conditionOf(filter);
    entry.skip();
    if (log === undefined) return [];
    const name = `${connections ? 'connection_log' : 'access_log'}.${index}`;
    return [{ name, accessLog: { ...log, only, connections: connections || undefined } }];
  });
}

/** Those of a listener's own logs that could write a connection which a chain has taken. */
export function logsForChains(logs: readonly Filter[]): Filter[] {
  return logs.filter(({ accessLog }) => !needsNoRoute(accessLog?.only ?? {}));
}
