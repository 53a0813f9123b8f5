import { setImmediate as nextTurn } from 'node:timers/promises';
import test from 'ava';
import { negotiate } from '#sidecar/admin/metrics/exposition.js';
import { renderMetrics } from '#sidecar/admin/metrics/index.js';
import { LoopDelay } from '#sidecar/admin/metrics/loop-delay.js';
import { LIMITS } from '#sidecar/admin/metrics/roster.js';
import { Temporality } from '#sidecar/admin/metrics/temporality.js';
import { startEngine, startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const OPEN = 'application/openmetrics-text';

async function scrape({ engine }, accept) {
  const view = { engine, control: null, logOutputs: [], whyNotReady: () => null };
  return (await renderMetrics(view, accept)).body;
}

const valueOf = (body, series) =>
  body
    .split('\n')
    .find((line) => line.startsWith(`pillion_${series} `))
    ?.split(' ')[1];

const routed = (...names) => ({
  name: 'in',
  binds: [{ address: '127.0.0.1:0' }],
  defaultCluster: 'app',
  routes: names.map((name) => ({
    name,
    match: { pathPrefix: `/${name ?? 'unnamed'}` },
    clusters: [{ name: 'app' }],
  })),
});

test("a route's series outlive an update, and end with the route", async (t) => {
  const origin = await startOrigin(t);
  const proxy = await startProxy(t, [origin.address], { listener: routed('a', 'b', undefined) });
  for (const path of ['/a', '/b', '/unnamed']) await send(proxy.port, { path });
  await proxy.push({ listeners: [routed('a', undefined)] });
  await send(proxy.port, { path: '/a' });
  const body = await scrape(proxy);
  t.deepEqual(body.match(/^pillion_route_streams_total.*/gm), [
    'pillion_route_streams_total{listener="in",route="a"} 2',
  ]);
  t.is(valueOf(body, 'route_responses_total{listener="in",route="a",class="2xx"}'), '2');
  t.is(valueOf(body, 'route_stream_duration_seconds_count{listener="in",route="a"}'), '2');
  t.is(valueOf(body, 'cluster_idle_connections{cluster="app"}'), '1');
  t.is(valueOf(body, 'server_connection_reuses_total{cluster="app",server="s0"}'), '3');
});

test('routes that come and go leave nothing behind, even with no scrape', async (t) => {
  const proxy = await startProxy(t, [(await startOrigin(t)).address]);
  for (let i = 0; i < 10; i++) {
    await proxy.push({ listeners: [routed(`r${i}`)] });
    await send(proxy.port, { path: `/r${i}` });
  }
  t.true(proxy.engine.listeners.serving.get('in').listener.routeCounters.size <= 2);
});

test("a filter's events go on through an update, and end with the filter", async (t) => {
  const compressing = (clientTimeout) => ({
    ...routed(),
    timeouts: { client: clientTimeout },
    filters: [{ name: 'zip', compression: {} }],
  });
  const origin = await startOrigin(t, (_, response) =>
    response.setHeader('content-type', 'text/plain').end('a'.repeat(5000)),
  );
  const proxy = await startProxy(t, [origin.address], { listener: compressing(10_000) });
  const series = 'filter_events_total{listener="in",filter="zip",event="bytes_in"}';
  const ask = () => send(proxy.port, { headers: { 'accept-encoding': 'gzip' } });
  await ask();
  t.is(valueOf(await scrape(proxy), series), '5000');
  await ask();
  await proxy.push({ listeners: [compressing(20_000)] });
  await ask();
  t.is(valueOf(await scrape(proxy), series), '15000');
  await proxy.push({ listeners: [routed()] });
  t.is(valueOf(await scrape(proxy), series), undefined);
});

test('only OpenMetrics shows exemplars, and only of sampled streams', async (t) => {
  const trace = { traceId: 'a'.repeat(32), spanId: 'b'.repeat(16) };
  const sampler = {
    name: 'sampler',
    attach: () => ({
      onSend(stream) {
        if (stream.request.path === '/a/sampled') stream.trace = trace;
      },
    }),
  };
  const origin = await startOrigin(t);
  const proxy = await startProxy(t, [origin.address], {
    listener: routed('a'),
    filters: [sampler],
  });
  await send(proxy.port, { path: '/a' });
  t.notRegex(await scrape(proxy, OPEN), /trace_id/);
  await send(proxy.port, { path: '/a/sampled' });
  t.notRegex(await scrape(proxy), /trace_id|# EOF/);
  const body = await scrape(proxy, OPEN);
  const marked =
    /^pillion_(\w+)_stream_duration_seconds_bucket\S+ \d+ # \{trace_id="a{32}",span_id="b{16}"\} [\d.]+ [\d.]+$/gm;
  t.deepEqual(
    [...body.matchAll(marked)].map(([, scope]) => scope),
    ['listener', 'route', 'cluster'],
  );
  t.true(body.endsWith('\n# EOF\n'));
  t.false(body.includes('\n\n'));
  const families = body.match(/^# TYPE \S+/gm);
  t.is(new Set(families).size, families.length);
});

test('the format follows the weights in Accept', (t) => {
  for (const [accept, open] of [
    [undefined, false],
    ['*/*', false],
    [OPEN, true],
    [`${OPEN};version=1.0.0;q=0.5,text/plain;version=0.0.4;q=0.3,*/*;q=0.1`, true],
    [`${OPEN}; q=0.2, text/plain`, false],
    [`${OPEN};q=0`, false],
    [`${OPEN};version=2.0.0`, false],
    [';;,=;q=x', false],
  ])
    t.is(negotiate(accept).startsWith(OPEN), open, accept);
});

test('past the limit, servers keep their series, the rest are counted, and the loop turns', async (t) => {
  const proxy = await startEngine(t);
  const servers = Array.from({ length: LIMITS.server + 3 }, (_, i) => ({
    name: `app/s${i}`,
    address: '127.0.0.1:1',
  }));
  await proxy.push({ clusters: [{ name: 'app' }], servers });
  const [first, ...rest] = proxy.engine.clusters.running.get('app').servers.values();
  for (const server of rest) server.liveCounters.streams++;
  const named = (body) => body.match(/^pillion_server_streams_total.*/gm);
  const before = named(await scrape(proxy));
  t.is(before.length, LIMITS.server);

  first.liveCounters.streams++;
  let body;
  let turns = 0;
  void scrape(proxy).then((text) => (body = text));
  for (; body === undefined; turns++) await nextTurn();
  t.true(turns > body.split('\n').length / 1000);
  t.deepEqual(named(body), before);
  t.is(valueOf(body, 'metrics_omitted_resources{kind="server"}'), '3');
  t.is(body.match(/^# TYPE pillion_server_up /gm).length, 1);
});

test('event-loop delay is probed often under traffic, and once a second without', (t) => {
  const clock = new ManualClock();
  let busy = true;
  const delay = new LoopDelay(clock, () => (busy ? clock.now : 0));
  const probes = () => delay.read().counts.reduce((sum, count) => sum + count);
  clock.advance(1000);
  t.is(probes(), 20);
  clock.now += 350;
  clock.advance(0);
  t.is(delay.read().sum, 300);
  busy = false;
  clock.advance(10_100);
  t.is(probes(), 21 + 12);
});

test('deltas follow each series, and a resource that comes back begins anew', (t) => {
  const family = { name: 'x_total', type: 'counter' };
  const item = {};
  const deltas = new Temporality('delta', 0);
  const point = (kind, value) => ({ item, labels: { kind }, value });
  t.deepEqual(deltas.apply(family, point('a', 5), 10), { since: 0, value: 5 });
  deltas.endRound(10);
  t.deepEqual(deltas.apply(family, point('a', 7), 20), { since: 10, value: 2 });
  t.deepEqual(deltas.apply(family, point('b', 9), 20), { since: 10, value: 9 });

  const totals = new Temporality('cumulative', 0);
  totals.apply(family, point('a', 5), 10);
  totals.endRound(10);
  t.deepEqual(totals.apply(family, point('a', 7), 20), { since: 0, value: 7 });
  t.deepEqual(totals.apply(family, { ...point('a', 1), item: {} }, 20), { since: 10, value: 1 });
});
