// `span-sink.js PORT REPORT_PORT`: takes OTLP over gRPC, and reports how many spans each service has sent.
import http from 'node:http';
import grpc from '@grpc/grpc-js';
import protobuf from 'protobufjs';

/** The values of a message's length-delimited field. Spans are counted without being decoded. */
function valuesOf(message, field) {
  const reader = protobuf.Reader.create(message);
  const values = [];
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag >>> 3 === field) values.push(reader.bytes());
    else reader.skipType(tag & 7);
  }
  return values;
}

const counts = {};

function count({ request }, done) {
  for (const resourceSpans of valuesOf(request, 1)) {
    const attributes = valuesOf(valuesOf(resourceSpans, 1)[0], 1);
    const pair = attributes.find((one) => String(valuesOf(one, 1)[0]) === 'service.name');
    const service = String(valuesOf(valuesOf(pair, 2)[0], 1)[0]);
    for (const scopeSpans of valuesOf(resourceSpans, 2))
      counts[service] = (counts[service] ?? 0) + valuesOf(scopeSpans, 2).length;
  }
  done(null, Buffer.alloc(0));
}

const [port, reportPort] = process.argv.slice(2);
const same = (bytes) => bytes;
const server = new grpc.Server();
const path = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
server.register(path, count, same, same, 'unary');
server.bindAsync(`127.0.0.1:${port}`, grpc.ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
  http
    .createServer((request, response) => response.end(JSON.stringify(counts)))
    .listen(Number(reportPort), '127.0.0.1');
});
