// A receiver of spans and log records in OTLP's protobuf, over gRPC and over HTTP.
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import grpc from '@grpc/grpc-js';
import protobuf from 'protobufjs';
import { until } from './wire.js';

const { root } = protobuf.parse(`syntax = "proto3";
  message Value { oneof value { string text = 1; bool flag = 2; int64 whole = 3; double real = 4; } }
  message Pair { string key = 1; Value value = 2; }
  message Resource { repeated Pair attributes = 1; }
  message Status { int32 code = 3; }
  message Span {
    bytes trace_id = 1; bytes span_id = 2; string state = 3; bytes parent_id = 4; string name = 5;
    int32 kind = 6; fixed64 start = 7; fixed64 end = 8; repeated Pair attributes = 9; Status status = 15;
  }
  message Record { fixed64 start = 1; Value body = 5; repeated Pair attributes = 6; bytes trace_id = 9; }
  message SpanScope { repeated Span items = 2; }
  message RecordScope { repeated Record items = 2; }
  message SpanGroup { Resource resource = 1; repeated SpanScope scopes = 2; }
  message RecordGroup { Resource resource = 1; repeated RecordScope scopes = 2; }
  message spans { repeated SpanGroup groups = 1; }
  message records { repeated RecordGroup groups = 1; }`);

const KINDS = [undefined, 'internal', 'server', 'client'];
const GRPC_PATHS = {
  spans: '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
  records: '/opentelemetry.proto.collector.logs.v1.LogsService/Export',
};

const valueOf = (value = {}) => Object.values(value)[0];
const flatten = (pairs = []) =>
  Object.fromEntries(pairs.map(({ key, value }) => [key, valueOf(value)]));

function simplify(item) {
  return {
    ...item,
    traceId: item.traceId?.toString('hex'),
    spanId: item.spanId?.toString('hex'),
    parentId: item.parentId?.toString('hex'),
    kind: KINDS[item.kind],
    failed: item.status?.code === 2,
    body: valueOf(item.body),
    attributes: flatten(item.attributes),
  };
}

export class OtlpReceiver {
  /** Each has its `resource`, and the `headers` of the request that brought it. */
  spans = [];
  records = [];

  #take(signal, bytes, headers) {
    const type = root.lookupType(signal);
    const { groups } = type.toObject(type.decode(bytes), { longs: Number, arrays: true });
    for (const group of groups) {
      const resource = flatten(group.resource?.attributes);
      for (const item of group.scopes.flatMap(({ items }) => items))
        this[signal].push({ ...simplify(item), resource, headers });
    }
  }

  /** Resolves to the first of `spans` or `records`, past or future, that passes the test. */
  async first(signal, test = () => true) {
    await until(() => this[signal].some(test));
    return this[signal].find(test);
  }

  grpcServer() {
    const server = new grpc.Server();
    const same = (bytes) => bytes;
    for (const [signal, path] of Object.entries(GRPC_PATHS)) {
      const handle = (call, answer) => {
        this.#take(signal, call.request, { ...call.metadata.getMap(), host: call.getHost() });
        answer(null, Buffer.alloc(0));
      };
      server.register(path, handle, same, same, 'unary');
    }
    const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
    return net.createServer((socket) => injector.injectConnection(socket));
  }

  httpServer() {
    return http.createServer(async (request, response) => {
      const { url, headers } = request;
      const signal = { '/v1/logs': 'records', '/v1/traces': 'spans' }[url];
      if (signal === undefined) return response.writeHead(404).end();
      this.#take(signal, await buffer(request), { ...headers, path: url });
      response.end();
    });
  }
}
