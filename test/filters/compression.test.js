import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import zlib from 'node:zlib';
import test from 'ava';
import { Budget } from '#sidecar/filters/compression/budget.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { startConfig } from '#support/haproxy.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const TEXT = 'a pillion is a seat behind the rider. '.repeat(100);

/** Answers with the fields in the request's x-fields. */
function answer(request, response) {
  response.writeHead(200, {
    'content-length': TEXT.length,
    'x-accepted': request.headers['accept-encoding'] ?? 'nothing',
    ...JSON.parse(request.headers['x-fields'] ?? '{}'),
  });
  response.end(TEXT);
}

async function start(t, compression, handler = answer, { listener, ...options } = {}) {
  const proxy = await startProxy(t, [(await startOrigin(t, handler)).address], {
    listener: { filters: [{ compression }], ...listener },
    ...options,
  });
  const open = async (accepted = 'gzip', fields = {}) => {
    const headers = { 'accept-encoding': accepted, 'x-fields': JSON.stringify(fields) };
    const request = http.get({ host: '127.0.0.1', port: proxy.port, agent: false, headers });
    return (await once(request, 'response'))[0];
  };
  const coding = async (...args) => {
    const response = await open(...args);
    await buffer(response);
    return response.headers['content-encoding'];
  };
  return { ...proxy, open, coding };
}

for (const [algorithm, token, decode] of [
  ['gzip', 'gzip', zlib.gunzipSync],
  ['deflate', 'deflate', zlib.inflateSync],
  ['raw_deflate', 'deflate', zlib.inflateRawSync],
  ['brotli', 'br', zlib.brotliDecompressSync],
])
  testOnEachDriver(`${algorithm} carries large bodies and their trailers`, async (t, io) => {
    const text = randomBytes(1 << 20).toString('hex');
    const handler = (_, response) => {
      response.write(text);
      response.addTrailers({ sum: '7' });
      response.end();
    };
    const { open } = await start(t, { algorithms: [algorithm], level: 3 }, handler, { io });
    for (let round = 0; round < 2; round++) {
      const response = await open(token);
      const body = await buffer(response);
      t.true(body.length < 0.7 * text.length && decode(body).toString() === text);
      t.like(response, { headers: { 'content-encoding': token }, trailers: { sum: '7' } });
    }
  });

test("the client's weights choose, and then the configured order", async (t) => {
  const { coding } = await start(t, { algorithms: ['brotli', 'gzip'] });
  for (const [accepted, chosen] of [
    ['gzip, br', 'br'],
    ['GZIP ; q=0.9, br;q=0.2', 'gzip'],
    ['br;q=0, *', 'gzip'],
    ['gzip;q=0'],
    ['gzip;q=high'],
    ['gzip;q=0.1, identity'],
    ['zstd'],
    [''],
  ])
    t.is(await coding(accepted), chosen, accepted);
});

test('ETag is weakened, Vary is extended, and rules can tell', async (t) => {
  const httpAfterResponse = ['set-header x-comp %[res.comp]/%[res.comp_algo]'];
  const { open } = await start(t, { offload: true }, answer, { listener: { httpAfterResponse } });
  t.like((await open('gzip', { etag: '"a"', vary: 'Origin', 'accept-ranges': 'bytes' })).headers, {
    etag: 'W/"a"',
    vary: 'Origin, Accept-Encoding',
    'accept-ranges': undefined,
    'x-accepted': 'nothing',
    'x-comp': '1/gzip',
  });
  t.like((await open('br', { etag: '"a"' })).headers, { etag: '"a"', 'x-comp': '0/' });
});

test('what must not or need not change is left alone', async (t) => {
  const { coding } = await start(t, {});
  for (const fields of [
    { 'cache-control': 'public, No-Transform' },
    { etag: 'bare' },
    { etag: ['"a"', '"b"'] },
    { 'content-digest': 'sha-256=:AA==:' },
    ...['application/grpc-web', 'multipart/mixed', 'image/png', 'text/event-stream'].map(
      (type) => ({ 'content-type': type }),
    ),
  ])
    t.is(await coding('gzip', fields), undefined, JSON.stringify(fields));
  t.is(await (await start(t, { minBytes: TEXT.length + 1 })).coding(), undefined);
  const listener = { httpResponse: ['set-header cache-control no-transform'] };
  t.is(await (await start(t, {}, answer, { listener })).coding(), undefined);
});

for (const [token, decoder] of [
  ['gzip', zlib.createGunzip],
  ['br', zlib.createBrotliDecompress],
])
  test(`${token} is flushed when input pauses`, async (t) => {
    let events;
    const spec = { algorithms: ['gzip', 'brotli'], types: ['text/*'] };
    const { open } = await start(t, spec, (_, response) => {
      events = response.writeHead(200, { 'content-type': 'text/event-stream' });
      events.write('data: 1\n\n');
    });
    const plain = (await open(token)).on('error', () => {}).pipe(decoder());
    t.is(String(await once(plain, 'data')), 'data: 1\n\n');
    events.end('data: 2\n\n');
    t.is(String(await buffer(plain)), 'data: 2\n\n');
  });

testOnEachDriver('requests are compressed', async (t, io) => {
  const handler = async (request, response) => response.end(zlib.gunzipSync(await buffer(request)));
  const { port } = await start(t, { requests: {} }, handler, { io });
  const body = TEXT.repeat(300);
  t.true((await send(port, { method: 'POST', body })).body === body);
});

test('past the memory cap responses go plain, and an abort gives memory back', async (t) => {
  const closed = [];
  const { open, engine } = await start(t, { maxMemoryMib: 1 }, (_, response) => {
    closed.push(once(response, 'close'));
    response.write(TEXT);
  });
  const responses = [];
  while (responses.length < 4) responses.push(await open());
  const codings = responses.map(({ headers }) => headers['content-encoding']);
  t.deepEqual(codings, ['gzip', 'gzip', 'gzip', undefined]);
  for (const response of responses) response.socket.resetAndDestroy();
  await Promise.all(closed);
  t.is(engine.shared.part('compression').memory, 0);
});

test('past the rate cap the level falls, and new responses go plain for a while', async (t) => {
  const clock = new ManualClock();
  const text = TEXT.repeat(2000);
  const handler = (_, response) => response.end(text);
  const { open, coding } = await start(t, { maxKibPerSecond: 1 }, handler, { clock });
  const body = await buffer(await open());
  t.true(body.length > text.length / 2);
  t.true(zlib.gunzipSync(body).toString() === text);
  t.is(await coding(), undefined);
  clock.advance(2000);
  t.is(await coding(), 'gzip');
});

test('the CPU cap follows recent use', (t) => {
  const clock = new ManualClock();
  let used = 0;
  const budget = new Budget(clock, () => used);
  const caps = { memory: Infinity, cpuPercent: 50, bytesPerSecond: Infinity };
  used += 600;
  clock.advance(1000);
  t.is(budget.refusal(caps, 1), 'cpu');
  used += 400;
  clock.advance(1000);
  t.is(budget.refusal(caps, 1), null);
});

test('bad settings are refused by name', async (t) => {
  await t.throwsAsync(start(t, { level: 10 }), { message: /level.*from 0 to 9/ });
  await t.throwsAsync(start(t, { types: ['*/json'] }), { message: /types.*media type/ });
});

test('haproxy.cfg compresses, limits and traces', async (t) => {
  const { ports, output } = await startConfig(
    t,
    'pillion',
    `global
      maxzlibmem 8
      maxcomprate 0
      maxcompcpuusage 100
      tune.comp.maxlevel 6
      tune.zlib.memlevel 4
      tune.zlib.windowsize 8
    defaults
      mode http
      compression algo gzip
    listen web
      bind 127.0.0.1:PORT_web
      stick-table type ip size 10 store bytes_out_rate(1h)
      filter trace name T random-forwarding hexdump
      filter comp-res
      filter bwlim-out all limit 1k key src
      http-request set-bandwidth-limit all
      http-after-response set-header x-used %[src,table_bytes_out_rate]
      server s ${(await startOrigin(t, answer)).address}`,
  );
  // The plain text would not fit in the limit.
  const options = { headers: { 'accept-encoding': 'gzip' } };
  t.like((await send(ports.web, options)).headers, { 'content-encoding': 'gzip' });
  t.true(Number((await send(ports.web, options)).headers['x-used']) > 0);
  t.regex(output(), /\[T\] #\d+ 000000 {2}1f /);
});
