// A collector behind a cluster: the request that takes it a batch, and what its reply means.
import { Failure } from '../../http/failure.js';
import { Headers, isFieldValue, isToken } from '../../http/headers.js';
import { isAuthority, RequestHead } from '../../http/message.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { readStatus } from '../../stream/grpc.js';
import type { Attributes, Trace } from '../../telemetry/traces/recent.js';
import type { Reply } from '../call.js';
import * as otlp from './otlp.js';
import * as zipkin from './zipkin.js';

export type Signal = 'traces' | 'logs';

export type Receipt =
  { readonly rejected: number } | { readonly problem: string; readonly mayRetry: boolean };

const GRPC_PATHS = {
  traces: '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
  logs: '/opentelemetry.proto.collector.logs.v1.LogsService/Export',
};
const CONTENT_TYPES = {
  grpc: 'application/grpc',
  http: 'application/x-protobuf',
  zipkin: 'application/json',
};
/** As OTLP lists them. */
const RETRYABLE_CODES = [1, 4, 10, 11, 14, 15];
const RETRYABLE_STATUSES = [429, 502, 503, 504];
const GRPC_PREFIX = 5;

function fieldsOf(headers: readonly spec.NamedText[]): string[] {
  return headers.flatMap(({ name = '', value = '' }, index) => {
    const bytes = toByteString(value);
    if (!isToken(name) || !isFieldValue(bytes))
      throw new FieldError(['headers', index], 'is not a valid header field');
    return [name.toLowerCase(), bytes];
  });
}

export class Collector {
  /** The same for two that can share a queue. */
  readonly key: string;
  readonly cluster: string;
  readonly timeout: number;
  private readonly protocol: spec.CollectorProtocol;
  private readonly path: string;
  private readonly fields: string[];
  private readonly resource: Attributes;

  constructor(
    collector: spec.Collector,
    readonly signal: Signal,
  ) {
    const { cluster, protocol = 'grpc', authority, headers = [], resource = [] } = collector;
    if (cluster === undefined) throw new FieldError(['cluster'], 'is required');
    if (protocol === 'zipkin' && signal === 'logs')
      throw new FieldError(['protocol'], 'Zipkin takes only spans');
    if (!isAuthority(authority ?? '')) throw new FieldError(['authority'], 'is not a host');
    const usualPath = protocol === 'zipkin' ? '/api/v2/spans' : `/v1/${signal}`;
    this.path = protocol === 'grpc' ? GRPC_PATHS[signal] : (collector.path ?? usualPath);
    if (!/^\/[!-~]*$/.test(this.path)) throw new FieldError(['path'], 'is not a path');
    this.key = signal + JSON.stringify(collector);
    this.cluster = cluster;
    this.protocol = protocol;
    this.timeout = collector.timeout || 10_000;
    this.resource = Object.fromEntries(resource.map(({ name, value }) => [name, value ?? '']));
    this.fields = [
      ...['host', authority ?? cluster.replace(/[^\w.-]/g, '_')],
      ...['content-type', CONTENT_TYPES[protocol]],
      ...(protocol === 'grpc' ? ['te', 'trailers'] : []),
      ...fieldsOf(headers),
    ];
  }

  encodeSpans(trace: Trace): Uint8Array {
    if (this.protocol !== 'zipkin') return otlp.encodeSpans(trace);
    return zipkin.encodeSpans(trace, String(this.resource['service.name'] ?? 'pillion'));
  }

  requestFor(items: readonly Uint8Array[]): [RequestHead, Buffer] {
    const { protocol } = this;
    const version = protocol === 'grpc' ? '2.0' : '1.1';
    const head = new RequestHead('POST', this.path, version, new Headers([...this.fields]));
    if (protocol === 'zipkin') return [head, zipkin.encodeRequest(items)];
    const message = otlp.encodeRequest(this.resource, items);
    if (protocol === 'http') return [head, message];
    const prefix = Buffer.alloc(GRPC_PREFIX);
    prefix.writeUInt32BE(message.length, 1);
    return [head, Buffer.concat([prefix, message])];
  }

  receiptOf(result: Reply | Failure): Receipt {
    if (result instanceof Failure)
      return { problem: `${result.kind}: ${result.detail}`, mayRetry: true };
    const { head, body, trailers } = result;
    if (head.status < 200 || head.status > 299) {
      const mayRetry = RETRYABLE_STATUSES.includes(head.status);
      return { problem: `status ${head.status}`, mayRetry };
    }
    if (this.protocol === 'zipkin') return { rejected: 0 };
    if (this.protocol === 'http') return { rejected: otlp.rejectedIn(body) };
    const code = readStatus(trailers ?? head.headers);
    if (code === 0) return { rejected: otlp.rejectedIn(body.subarray(GRPC_PREFIX)) };
    return { problem: `grpc-status ${code}`, mayRetry: RETRYABLE_CODES.includes(code) };
  }
}
