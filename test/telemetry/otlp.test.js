// What the OTLP specification asks of a client, against scripted collectors.
import { json } from 'node:stream/consumers';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { collectorFrom, policyFrom } from '#sidecar/filters/tracing/environment.js';
import { newSpan } from '#sidecar/filters/tracing/span.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { Telemetry } from '#sidecar/telemetry/traces/telemetry.js';
import { ManualClock } from '#support/manual-clock.js';
import { startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const SPAN = newSpan('server', 'GET', 'b'.repeat(16), '', 1, 2, {});
const { root } = protobuf.parse(`syntax = "proto3";
  message Status { message Any { string type = 1; RetryInfo value = 2; } repeated Any details = 3; }
  message RetryInfo { message Duration { int64 seconds = 1; } Duration delay = 1; }
  message Response { message Partial { int64 rejected = 1; string why = 2; } Partial partial = 1; }`);
const encode = (type, message) => Buffer.from(root.lookupType(type).encode(message).finish());

/** Queues `count` spans, and lets the export of the first five begin. */
function exportTo(t, address, protocol, count = 5) {
  const [clock, messages] = [new ManualClock(), []];
  const diagnostics = new Diagnostics((level, part, text) => messages.push(text));
  const env = { OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '5' };
  const telemetry = new Telemetry('node', clock, diagnostics, env);
  telemetry.sendTo({ endpoint: `http://${address}`, protocol, serviceName: 'shop' });
  t.teardown(() => telemetry.close());
  for (let i = 0; i < count; i++) telemetry.add({ id: 'a'.repeat(32), state: '', spans: [SPAN] });
  clock.advance(1);
  const settled = () => until(() => telemetry.exported + telemetry.dropped === count);
  const nextWait = async () => {
    await until(() => clock.nextTime !== Infinity);
    return clock.nextTime - clock.now;
  };
  return { telemetry, clock, messages, settled, nextWait };
}

function failure(name, seconds) {
  const metadata = new grpc.Metadata();
  const details = [
    { type: 'type.googleapis.com/google.rpc.RetryInfo', value: { delay: { seconds } } },
  ];
  if (seconds) metadata.set('grpc-status-details-bin', encode('Status', { details }));
  return [{ code: grpc.status[name], details: 'scripted', metadata }];
}

/** It gives these answers, and then takes everything. */
async function exportOverGrpc(t, ...answers) {
  const collector = new grpc.Server();
  const same = (bytes) => bytes;
  collector.register(
    '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
    (_, reply) => reply(...(answers.shift() ?? [null, Buffer.alloc(0)])),
    same,
    same,
    'unary',
  );
  t.teardown(() => collector.forceShutdown());
  return exportTo(t, await bindServer(collector, '127.0.0.1:0'), 'grpc');
}

test('gRPC: a collector that is unavailable is tried again, with back-off', async (t) => {
  const down = failure('UNAVAILABLE');
  const { telemetry, clock, settled, nextWait } = await exportOverGrpc(t, down, down);
  for (const usual of [1000, 2000]) {
    const wait = await nextWait();
    t.true(Math.abs(wait - usual) <= usual / 5, `${wait}`);
    clock.advance(wait + 1);
  }
  await settled();
  t.like(telemetry, { exported: 5, dropped: 0 });
});

test('gRPC: the delay that a collector asks for is kept', async (t) => {
  const full = failure('RESOURCE_EXHAUSTED', 7);
  const { telemetry, clock, settled, nextWait } = await exportOverGrpc(t, full);
  t.is(await nextWait(), 7000);
  clock.advance(7000);
  await settled();
  t.is(telemetry.exported, 5);
});

for (const [name, seconds] of [['INVALID_ARGUMENT'], ['RESOURCE_EXHAUSTED'], ['UNAVAILABLE', 60]]) {
  test(`gRPC: ${name}${seconds ? ' beyond the timeout' : ''} is not tried again`, async (t) => {
    const { telemetry, settled } = await exportOverGrpc(t, failure(name, seconds));
    await settled();
    t.is(telemetry.dropped, 5);
  });
}

test('gRPC: a stop does not wait for a retry', async (t) => {
  const { telemetry, nextWait } = await exportOverGrpc(t, failure('UNAVAILABLE'));
  await nextWait();
  await telemetry.close();
  t.is(telemetry.dropped, 5);
});

test('the spans that a partial success rejects count as lost, with its reason', async (t) => {
  const answering = async (body) =>
    (
      await startOrigin(t, (request, response) =>
        request.resume().on('end', () => response.end(body)),
      )
    ).address;
  const binary = encode('Response', { partial: { rejected: 2, why: 'too old' } });
  const text = '{"partialSuccess":{"rejectedSpans":"2","errorMessage":"too old"}}';
  for (const { telemetry, messages, settled } of [
    await exportOverGrpc(t, [null, binary]),
    exportTo(t, await answering(binary), 'http/protobuf'),
    exportTo(t, await answering(text), 'http/json'),
  ]) {
    await settled();
    t.like(telemetry, { exported: 3, dropped: 2 });
    t.deepEqual(messages, ['spans are being dropped: the collector rejected some: too old']);
  }
});

test('no export is larger than the batch size, however much is waiting', async (t) => {
  const sizes = [];
  const { address } = await startOrigin(t, async (request, response) => {
    sizes.push((await json(request)).resourceSpans[0].scopeSpans[0].spans.length);
    response.end('{}');
  });
  const { telemetry, clock } = exportTo(t, address, 'http/json', 50);
  await until(() => (clock.advance(1), telemetry.exported === 50));
  t.deepEqual(sizes, Array(10).fill(5));
});

test("the words in OpenTelemetry's variables are read in any letter case", (t) => {
  const env = { OTEL_TRACES_SAMPLER: 'ALWAYS_OFF', OTEL_EXPORTER_OTLP_PROTOCOL: 'GRPC' };
  t.is(policyFrom(env).ratio, 0);
  t.is(collectorFrom(env, { endpoint: 'http://collector.test' }).protocol, 'grpc');
});
