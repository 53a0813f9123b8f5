import { once } from 'node:events';
import https from 'node:https';
import net from 'node:net';
import test from 'ava';
import { ownHead } from '#sidecar/http/message.js';
import { Verdict } from '#sidecar/stream/filter.js';
import { freePort, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startTracing } from '#support/tracing.js';
import { GET, Peer, until } from '#support/wire.js';

const names = (items) => items.map(({ name }) => name);
const filterOf = (name, hooks) => ({ name, attach: () => hooks });

test('each filter and rule set that ran has a span under the server span', async (t) => {
  const { port, traces, engine } = await startTracing(t, {
    listener: {
      httpRequest: ['deny if { path /no }', 'set-header x-key hunter2'],
      httpResponse: ['del-header server'],
      filters: [{ name: 'quota', rateLimit: { requests: 9 } }],
    },
  });
  await send(port);
  const [{ spans }] = traces();
  const [root, rules, ...rest] = spans;
  t.deepEqual(names(spans), [
    'GET',
    'rules http_request',
    'filter quota',
    'GET',
    'rules http_response',
  ]);
  for (const { parent, start, end } of [rules, ...rest])
    t.true(parent === root.id && root.start <= start && start <= end && end <= root.end);
  t.like(rules, {
    attributes: { 'pillion.rules.owner': 'listeners[in]', 'pillion.rules.tried': 2 },
    events: [{ attributes: { 'pillion.rule': 'listeners[in].http_request[1]' } }],
  });
  t.like(root.attributes, {
    'pillion.config.version': engine.shared.configVersion,
    'pillion.ended_by': undefined,
  });
  t.deepEqual(names(spans[3].events), ['connect', 'first byte']);
  t.false(JSON.stringify(spans).includes('hunter2'));
});

test('the rule or the filter that ended a request is named, even without filter spans', async (t) => {
  const { port, traces } = await startTracing(t, {
    listener: {
      httpRequest: ['deny if { path /no }', 'redirect location /new if { path /old }'],
      httpAfterResponse: ['set-header x-seen 1'],
      filters: [{ name: 'quota', rateLimit: { requests: 1, per: 3_600_000 } }],
      tracing: { filterSpans: false },
    },
  });
  for (const path of ['/no', '/old', '/', '/']) await send(port, { path });
  t.deepEqual(
    traces().map(({ spans }) => [spans[0].attributes['pillion.ended_by'], spans.length]),
    [
      ['rule listeners[in].http_request[0]', 1],
      ['rule listeners[in].http_request[1]', 1],
      [undefined, 2],
      ['filter quota', 1],
    ],
  );
});

const boom = () => {
  throw new Error('boom');
};
for (const [where, filter] of Object.entries({
  attach: { name: 'faulty', attach: boom },
  onRequest: filterOf('faulty', { onRequest: boom }),
  onAttempt: filterOf('faulty', { onAttempt: boom }),
  onResponse: filterOf('faulty', { onResponse: boom }),
})) {
  test(`a filter that throws in ${where} gives 500 and a span`, async (t) => {
    const { port, traces } = await startTracing(t, { filters: [filter] });
    t.is((await send(port)).status, 500);
    const [{ spans }] = traces();
    const failed = { status: 'error', attributes: { 'pillion.ended_by': 'filter faulty' } };
    t.like(spans[0], failed);
    t.like(
      spans.find(({ name }) => name === 'filter faulty'),
      failed,
    );
  });
}

test('a filter that answers is named; one that held a request whose client left is not', async (t) => {
  let held = false;
  const onRequest = (stream) => {
    if (stream.request.path === '/hit') stream.answer(ownHead(204), Buffer.alloc(0));
    else held = true;
    return Verdict.Pause;
  };
  const { port, traces } = await startTracing(t, { filters: [filterOf('store', { onRequest })] });
  await send(port, { path: '/hit' });
  const leaver = new Peer(net.connect(port, '127.0.0.1')).write(GET);
  await until(() => held);
  leaver.socket.resetAndDestroy();
  await until(() => traces().length === 2);
  const [hit, left] = traces();
  t.is(hit.spans[0].attributes['pillion.ended_by'], 'filter store');
  t.like(left.spans, [
    { attributes: { 'pillion.ended_by': undefined, 'pillion.failure': 'client_aborted' } },
    { name: 'filter store', end: left.spans[0].end },
  ]);
});

test('a retry and a wait in the queue are events', async (t) => {
  const held = [];
  const { port, traces, push, origin, engine } = await startTracing(t, {
    handler: (request, response) =>
      request.url === '/hold' ? held.push(response) : response.end(),
  });
  await push({
    servers: [{ name: 'app/a', address: origin.address, limits: { maxStreams: 1 } }],
  });
  const first = send(port, { path: '/hold' });
  await until(() => held.length === 1);
  const second = send(port);
  await until(() => engine.shared.clusters.get('app').queue?.length === 1);
  held[0].end();
  await Promise.all([first, second]);
  t.deepEqual(names(traces()[1].spans[0].events), ['queued', 'dequeued']);

  await push({ servers: [{ name: 'app/dead', address: `127.0.0.1:${await freePort()}` }] });
  // One at a time, or the retry could find the good server full.
  await send(port);
  await send(port);
  t.like(traces().find(({ spans }) => spans.length === 3).spans[2].events[0], {
    name: 'retry',
    attributes: { 'pillion.retry.reason': 'connect_failed' },
  });
});

test('an attempt over TLS has an https URL, and an event if it made the handshake', async (t) => {
  const identity = await (await Authority.create('ca')).issue({ names: ['app'] });
  const server = https.createServer(asOptions(identity), (request, response) => response.end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());
  const { port, traces, push } = await startTracing(t, {
    cluster: { transport: { tls: { verify: 'none' } } },
  });
  await push({ servers: [{ name: 'app/a', address: `127.0.0.1:${server.address().port}` }] });
  for (let i = 0; i < 2; i++) await send(port, { path: '/x?key=1', headers: { host: 'app' } });
  const [first, second] = traces().map(({ spans }) => spans[1]);
  t.is(first.attributes['url.full'], 'https://app/x');
  t.like(first.events[1], { name: 'tls', attributes: { 'tls.protocol.version': '1.3' } });
  t.deepEqual(names(second.events), ['connect', 'first byte']);
});

test('a TCP session has a server and a client span', async (t) => {
  const { port, traces } = await startTracing(t, { listener: { mode: 'tcp' } });
  const request = 'GET / HTTP/1.0\r\n\r\n';
  await new Peer(net.connect(port, '127.0.0.1')).write(request).rest();
  await until(() => traces().length === 1);
  t.like(traces()[0].spans, [
    {
      name: 'TCP in',
      attributes: { 'pillion.bytes_received': request.length, 'server.port': port },
    },
    { name: 'TCP', kind: 'client', events: [{ name: 'connect' }] },
  ]);
});

test('attributes come from expressions at each level, and from baggage', async (t) => {
  const attribute = (name, expression) => ({ attributes: [{ name, expression }] });
  const { traces, headersAtServer } = await startTracing(t, {
    tracing: {
      baggageKeys: ['city'],
      defaults: attribute('app.tenant', 'req.hdr(x-tenant),lower'),
    },
    listener: {
      tracing: attribute('app.absent', 'req.hdr(x-absent)'),
      routes: [{ clusters: [{ name: 'app' }], tracing: attribute('app.status', 'status') }],
    },
  });
  const baggage = 'user=7, city = Z%C3%BCrich;p=1';
  t.like(await headersAtServer({ 'x-tenant': 'ACME', baggage }), { baggage });
  t.like(traces()[0].spans[0].attributes, {
    'app.tenant': 'acme',
    'app.absent': undefined,
    'app.status': 200,
    'baggage.city': 'Zürich',
    'baggage.user': undefined,
  });
});

test('an apply has a span, which names what was rejected', async (t) => {
  const { filter, push } = await startTracing(t);
  await t.throwsAsync(
    push({ clusters: [{ name: 'good' }, { name: 'bad', httpRequest: ['nope'] }] }),
  );
  t.like(filter.telemetry.recent.list()[0].spans[0], {
    name: 'apply configuration',
    status: 'error',
    attributes: { 'pillion.config.source': 'control', 'pillion.config.changed': 1 },
    events: [
      { attributes: { 'pillion.resource': 'cluster "bad"', 'pillion.field': 'http_request.0' } },
    ],
  });
});

test('the ring keeps the latest hundred traces', async (t) => {
  const { port, traces } = await startTracing(t);
  for (let i = 0; i < 105; i++) await send(port, { path: `/${i}` });
  t.deepEqual(
    traces().map(({ spans }) => spans[0].attributes['url.path']),
    Array.from({ length: 100 }, (_, i) => `/${i + 5}`),
  );
});
