import test from 'ava';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';
import { startSpanSink } from '#support/spans.js';
import { startTracing } from '#support/tracing.js';

const [TRACE, SHORT, SPAN] = ['a'.repeat(32), 'c'.repeat(16), 'b'.repeat(16)];
const PADDED = SHORT.padStart(32, '0');
const paths = (traces) => traces.map(({ spans }) => spans[0].attributes['url.path']);
const route = (pathPrefix, tracing) => ({
  match: { pathPrefix },
  clusters: [{ name: 'app' }],
  tracing,
});

for (const [title, headers, traceId] of [
  ['W3C', { traceparent: `00-${TRACE}-${SPAN}-01` }, TRACE],
  ['a later W3C version', { traceparent: `01-${TRACE}-${SPAN}-03-more` }, TRACE],
  ['single B3', { b3: `${TRACE}-${SPAN}-d-${SHORT}` }, TRACE],
  [
    'multiple B3',
    { 'x-b3-traceid': SHORT, 'x-b3-spanid': SPAN, 'x-b3-sampled': '1', 'x-b3-parentspanid': SHORT },
    PADDED,
  ],
  ['Jaeger', { 'uber-trace-id': `${SHORT}%3A${SPAN}%3A0%3A1` }, PADDED],
]) {
  test(`a context in ${title} is continued, and replaced in every format`, async (t) => {
    const propagators = ['tracecontext', 'b3', 'b3multi', 'jaeger'];
    const proxy = await startTracing(t, { tracing: { propagators, defaults: { percent: 0 } } });
    const seen = await proxy.headersAtServer(headers);
    const [{ id, spans }] = proxy.traces();
    t.deepEqual([id, spans[0].parent], [traceId, SPAN]);
    t.like(seen, {
      traceparent: `00-${id}-${spans[1].id}-01`,
      b3: `${id}-${spans[1].id}-1`,
      'x-b3-traceid': id,
      'x-b3-spanid': spans[1].id,
      'x-b3-sampled': '1',
      'x-b3-parentspanid': undefined,
      'uber-trace-id': `${id}:${spans[1].id}:0:01`,
    });
  });
}

test('a malformed context starts a new trace', async (t) => {
  const proxy = await startTracing(t, {
    tracing: { propagators: ['tracecontext', 'b3', 'jaeger'] },
  });
  const cases = [
    { traceparent: `00-${TRACE}-${SPAN}-01-more` },
    { traceparent: `ff-${TRACE}-${SPAN}-01` },
    { traceparent: [`00-${TRACE}-${SPAN}-01`, `00-${TRACE}-${SPAN}-01`] },
    { b3: `${TRACE}-${SPAN}-2` },
    { 'x-b3-traceid': TRACE },
    { 'uber-trace-id': `0:${SPAN}:0:1` },
  ];
  for (const headers of cases) await proxy.headersAtServer(headers);
  t.deepEqual(
    proxy.traces().map(({ spans }) => spans[0].parent),
    cases.map(() => ''),
  );
});

test("B3's bare refusal is honoured, and an absent decision is left to the ratio", async (t) => {
  const proxy = await startTracing(t, { env: { OTEL_PROPAGATORS: 'b3' } });
  t.is((await proxy.headersAtServer({ b3: '0' }, '/refused')).b3, '0');
  await proxy.headersAtServer({ b3: `${TRACE}-${SPAN}` }, '/open');
  t.deepEqual(paths(proxy.traces()), ['/open']);
});

test('a route samples by its own ratio, and may overrule the parent', async (t) => {
  const { headersAtServer, traces } = await startTracing(t, {
    listener: {
      tracing: { percent: 0 },
      routes: [route('/half', { percent: 50 }), route('/health', { followParent: false })],
    },
  });
  const parent = (digit, flags) => ({ traceparent: `00-${digit.repeat(32)}-${SPAN}-${flags}` });
  t.regex((await headersAtServer({}, '/other')).traceparent, /-00$/);
  await headersAtServer(parent('1', '01'), '/followed');
  await headersAtServer(parent('1', '00'), '/half/refused');
  t.like(await headersAtServer(parent('1', '01'), '/health'), parent('1', '00'));
  t.deepEqual(paths(traces()), ['/followed']);

  const flags = new Set();
  for (let i = 0; i < 60; i++) {
    const [, id, , flag] = (await headersAtServer({}, '/half')).traceparent.split('-');
    t.is(flag === '01', id.at(-7) < '8');
    t.is(flag === '01', traces().at(-1).id === id);
    flags.add(flag);
  }
  t.is(flags.size, 2);
});

test('failed and slow requests are kept though unsampled, and only those have ids for logs', async (t) => {
  const clock = new ManualClock();
  const logged = [];
  const { port, traces } = await startTracing(t, {
    clock,
    filters: [
      { name: 'log', attach: () => ({ onEnd: ({ trace }) => logged.push(trace?.traceId) }) },
    ],
    tracing: { defaults: { percent: 0, keepFailed: true, keepSlowerThan: 500 } },
    listener: { httpRequest: ['deny if { path /denied }'] },
    handler(request, response) {
      clock.advance(request.url === '/slow' ? 501 : 499);
      response.writeHead(request.url === '/broken' ? 500 : 200).end();
    },
  });
  for (const path of ['/fine', '/denied', '/broken', '/slow']) await send(port, { path });
  t.deepEqual(paths(traces()), ['/denied', '/broken', '/slow']);
  t.deepEqual(
    traces().map(({ spans }) => spans[0].attributes['pillion.kept']),
    ['failed', 'failed', 'slow'],
  );
  t.deepEqual(logged, [undefined, ...traces().map(({ id }) => id)]);
});

test('pushes turn tracing on, move it to another collector, and turn it off', async (t) => {
  const { filter, setTracing, headersAtServer } = await startTracing(t, { tracing: null });
  const sinks = [await startSpanSink(t), await startSpanSink(t)];
  t.is((await headersAtServer({})).traceparent, undefined);
  t.is(filter.telemetry, null);
  for (const [index, { url }] of sinks.entries()) {
    await setTracing({ endpoint: url, protocol: 'http/json', serviceName: `shop${index}` });
    await headersAtServer({}, `/${index}`);
  }
  await setTracing(undefined);
  t.is((await headersAtServer({})).traceparent, undefined);
  await filter.telemetry.close();
  for (const [index, { spans }] of sinks.entries()) {
    t.is(spans.length, 2);
    t.like(spans[0].attributes, { 'service.name': `shop${index}`, 'url.path': `/${index}` });
  }
});

test('OTEL_SDK_DISABLED holds against a push', async (t) => {
  const { headersAtServer } = await startTracing(t, { env: { OTEL_SDK_DISABLED: 'true' } });
  t.is((await headersAtServer({})).traceparent, undefined);
});

test('bad settings are rejected by field, and the last good ones stay', async (t) => {
  const { setTracing, headersAtServer } = await startTracing(t);
  for (const [tracing, message] of [
    [{ endpoint: 'collector:4318' }, /tracing\.endpoint: must be an http or https URL/],
    [{ protocol: 'thrift' }, /tracing\.protocol: "thrift" is not one of/],
    [{ propagators: ['b3', 'xray'] }, /tracing\.propagators\[1]: "xray"/],
    [{ defaults: { percent: 101 } }, /tracing\.defaults\.percent: must be from 0 to 100/],
    [
      { defaults: { attributes: [{ name: 'a', expression: 'nope' }] } },
      /tracing\.defaults\.attributes\[0]\.expression: .*nope/,
    ],
  ]) {
    await t.throwsAsync(setTracing(tracing), { message });
  }
  t.regex((await headersAtServer({})).traceparent, /-01$/);
});
