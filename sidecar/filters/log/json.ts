// One line of JSON for each stream. The query is left out, as it often holds secrets.
import { dateWriter } from '../../base/dates.js';
import { formatAddress } from '../../net/address.js';
import type { Filter, FilterHooks, FilterStream } from '../../stream/filter.js';
import type { LogOutput } from '../../stream/listener.js';

const PLAIN = /^[ !#-[\]-~]*$/;

function text(key: string, value: string | undefined): string {
  if (value === undefined || value === '') return '';
  if (PLAIN.test(value)) return `,"${key}":"${value}"`;
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return `,"${key}":${JSON.stringify(value).replace(/[^ -~]/g, escape)}`;
}

/** Nothing if the span of time never ended. */
function elapsed(key: string, from: number, to: number): string {
  return to < 0 ? '' : `,"${key}":${Math.round((to - from) * 1000) / 1000}`;
}

export class AccessLog implements Filter, FilterHooks {
  readonly name = 'access-log';
  private readonly timestamp = dateWriter('utc');

  constructor(private readonly writer: LogOutput) {}

  attach(): FilterHooks {
    return this;
  }

  onEnd(stream: FilterStream): void {
    const { request, response, attempt, failure, trace, clock } = stream;
    let line =
      `{"time":"${this.timestamp(clock.epoch + stream.startedAt)}"` +
      text('listener', stream.listener.name) +
      text('client', formatAddress(stream.source)) +
      text('protocol', request === null ? stream.mode : `http/${request.version}`) +
      text('method', request?.method) +
      text('authority', request?.authority) +
      text('path', request?.path) +
      (response === null ? '' : `,"status":${response.status}`) +
      (stream.grpcStatus < 0 ? '' : `,"grpc_status":${stream.grpcStatus}`) +
      `,"bytes_received":${stream.bytesReceived},"bytes_sent":${stream.bytesSent}` +
      elapsed('duration_ms', stream.startedAt, clock.now) +
      text('route', stream.route?.name) +
      text('route_origin', stream.route?.origin) +
      text('cluster', stream.cluster?.name) +
      text('cluster_origin', stream.cluster?.settings.origin);
    if (attempt !== null) {
      line +=
        text('server', attempt.server.name) +
        `,"attempts":${attempt.number}` +
        elapsed('connect_ms', attempt.startedAt, attempt.connectedAt) +
        elapsed('response_ms', attempt.connectedAt, attempt.respondedAt);
    }
    if (failure !== null) line += text('failure', failure.kind) + text('detail', failure.detail);
    if (trace !== null) line += text('trace_id', trace.traceId) + text('span_id', trace.spanId);
    this.writer.write(`${line}}\n`);
  }
}
