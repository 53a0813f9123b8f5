import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { simpleYaml, startSidecar } from '#support/process.js';
import { startSpanSink } from '#support/spans.js';
import { GET, Peer, until } from '#support/wire.js';

const [TRACE, PARENT] = ['a'.repeat(32), 'b'.repeat(16)];
const [SERVER, CLIENT] = [2, 3];
const echoHeaders = (request, response) => response.end(JSON.stringify(request.headers));

async function startTraced(t, { handler = echoHeaders, env, edit = (yaml) => yaml } = {}) {
  const [origin, sink] = [await startOrigin(t, handler), await startSpanSink(t)];
  const variables = {
    OTEL_EXPORTER_OTLP_ENDPOINT: sink.url,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    ...env,
  };
  const sidecar = await startSidecar(
    t,
    ['--config', scratchFile(t, edit(simpleYaml(origin.address)))],
    variables,
  );
  const port = await sidecar.portOf('in');
  return {
    sidecar,
    origin,
    port,
    headersAtServer: async (headers) =>
      JSON.parse((await send(port, { path: '/x?key=secret', headers })).body),
    flushedSpans: async () => (await sidecar.stop(), sink.spans),
  };
}

test('a cluster with no usable server answers 503, and log and span say why', async (t) => {
  const { port, flushedSpans, sidecar } = await startTraced(t, {
    edit: (yaml) => yaml.replace('name: a,', 'name: a, state: maint,'),
    env: { PILLION_ACCESS_LOG: 'stdout' },
  });
  const reason = 'the cluster has no usable server: 1 maint';
  t.is((await send(port)).status, 503);
  t.like(await flushedSpans(), [{ status: { message: reason } }]);
  t.true(sidecar.output().includes(`"failure":"no_server","detail":"${reason}"`));
});

test('a request has a server span and a client span for each attempt, whose context is injected', async (t) => {
  const dead = `{ name: dead, address: "127.0.0.1:${await freePort()}" }`;
  const { headersAtServer, flushedSpans } = await startTraced(t, {
    edit: (yaml) => yaml.replace('servers: [', `servers: [${dead}, `),
  });
  const headers = await headersAtServer({
    traceparent: `00-${TRACE}-${PARENT}-01`,
    tracestate: 'k=v',
  });
  const spans = await flushedSpans();
  const [server, , second] = spans;
  t.like(headers, { traceparent: `00-${TRACE}-${second.spanId}-01`, tracestate: 'k=v' });
  t.like(
    [...spans.slice(1), server],
    [
      {
        kind: CLIENT,
        traceId: TRACE,
        parentSpanId: server.spanId,
        status: { code: 2 },
        attributes: { 'error.type': 'connect_failed' },
      },
      {
        kind: CLIENT,
        traceId: TRACE,
        parentSpanId: server.spanId,
        attributes: { 'http.request.resend_count': 1 },
      },
      {
        kind: SERVER,
        name: 'GET',
        traceId: TRACE,
        parentSpanId: PARENT,
        status: { code: 0 },
        attributes: { 'url.path': '/x', 'http.response.status_code': 200 },
      },
    ],
  );
  t.false(JSON.stringify(spans).includes('secret'));
});

test('a malformed traceparent starts a new trace, and an unsampled one makes no span', async (t) => {
  const { headersAtServer, flushedSpans } = await startTraced(t);
  const fresh = await headersAtServer({
    traceparent: `00-${TRACE}-${'0'.repeat(16)}-01`,
    tracestate: 'k=v',
  });
  const unsampled = `00-${TRACE}-${PARENT}-00`;
  t.is((await headersAtServer({ traceparent: unsampled })).traceparent, unsampled);
  const spans = await flushedSpans();
  t.is(spans.length, 2);
  t.not(spans[0].traceId, TRACE);
  t.like(fresh, {
    traceparent: `00-${spans[0].traceId}-${spans[1].spanId}-01`,
    tracestate: undefined,
  });
});

test("a sampler's refusal is passed on", async (t) => {
  const env = { OTEL_TRACES_SAMPLER: 'parentbased_traceidratio', OTEL_TRACES_SAMPLER_ARG: '0' };
  const { headersAtServer, flushedSpans } = await startTraced(t, { env });
  t.regex((await headersAtServer({})).traceparent, /^00-\w{32}-\w{16}-00$/);
  t.deepEqual(await flushedSpans(), []);
});

test('spans end on an abort, and on a malformed request', async (t) => {
  const { port, origin, flushedSpans } = await startTraced(t, { handler: () => {} });
  const leaver = new Peer(net.connect(port, '127.0.0.1')).write(GET);
  const [request] = await once(origin.server, 'request');
  leaver.socket.resetAndDestroy();
  await new Promise((resolve) => request.socket.on('close', resolve));
  await new Peer(net.connect(port, '127.0.0.1')).write('\0').rest();
  const failures = (await flushedSpans()).map(({ attributes }) => attributes['pillion.failure']);
  t.deepEqual(failures, ['client_aborted', 'client_aborted', 'bad_request']);
});

test('a collector that never answers holds no request, and what exceeds the queue is dropped and counted', async (t) => {
  const stalled = await startOrigin(t, () => {});
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${stalled.address}`,
    OTEL_BSP_MAX_QUEUE_SIZE: '9',
    OTEL_EXPORTER_OTLP_TIMEOUT: '600000',
  };
  const { sidecar, port } = await startTraced(t, { env });
  for (let i = 0; i < 50; i++) t.is((await send(port)).status, 200);
  await until(() => stalled.sockets.size > 0);
  // The queue has the span of the first apply, and four whole traces.
  t.regex((await sidecar.admin('/metrics')).body, /^pillion_spans_dropped_total 92$/m);
  t.is(await sidecar.stop(), 0);
});
