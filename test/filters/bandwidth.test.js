import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setImmediate as turn } from 'node:timers/promises';
import test from 'ava';
import { Allowance } from '#sidecar/filters/pacing/allowance.js';
import { OwnMeter } from '#sidecar/filters/pacing/meter.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { startConfig } from '#support/haproxy.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';

const BODY = 'x'.repeat(3000);

async function start(t, bandwidth, { listener, io, origin } = {}) {
  const clock = new ManualClock();
  const { address } = origin ?? (await startOrigin(t, BODY));
  const filters = [{ bandwidth }];
  const proxy = await startProxy(t, [address], { clock, io, listener: { filters, ...listener } });
  const { events } = proxy.engine.shared.listeners.get('in').listener.settings.filters.at(-1);
  const delayed = async (count) => {
    while (events.delayed < count) await turn();
  };
  return { ...proxy, clock, delayed, events };
}

/** `reach` resolves to the count of bytes once there are at least that many. */
function count(readable) {
  let seen = 0;
  readable.on('data', (bytes) => (seen += bytes.length)).on('error', () => {});
  return async (least) => {
    while (seen < least) await once(readable, 'data');
    return seen;
  };
}

async function download(port, headers) {
  const request = http.get({ host: '127.0.0.1', port, agent: false, headers });
  const [response] = await once(request, 'response');
  return { response, reach: count(response) };
}

testOnEachDriver('a response gets its limit in each period', async (t, io) => {
  const { port, clock } = await start(t, { bytes: 1000 }, { io });
  const { reach, response } = await download(port);
  t.is(await reach(1000), 1000);
  clock.advance(2000);
  t.is(await reach(2000), 2000);
  clock.advance(1100);
  await once(response, 'end');
  t.is(await reach(3000), 3000);
});

testOnEachDriver('a TCP session is limited, and its end waits for its bytes', async (t, io) => {
  const echo = net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
  const options = { io, origin: await listen(t, echo), listener: { mode: 'tcp' } };
  const { port, clock } = await start(t, { bytes: 1000, direction: 'request' }, options);
  const socket = net.connect(port, '127.0.0.1').end(BODY);
  const reach = count(socket);
  t.is(await reach(1000), 1000);
  clock.advance(3100);
  await once(socket, 'end');
  t.is(await reach(3000), 3000);
});

testOnEachDriver('large bodies pass whole in both directions', async (t, io) => {
  const echo = async (request, response) => response.end(await buffer(request));
  const filters = [{ bandwidth: { bytes: 100_000, per: 10 } }];
  const { address } = await startOrigin(t, echo);
  const { port } = await startProxy(t, [address], { io, listener: { filters } });
  const body = Array.from({ length: 200_000 }, (_, index) => index).join();
  for (let round = 0; round < 2; round++)
    t.true((await send(port, { method: 'POST', body })).body === body);
});

test('streams with one key share a limit equally, and others have their own', async (t) => {
  const spec = { bytes: 3000, key: 'req.hdr(k)', direction: 'response' };
  const { port, clock, delayed } = await start(t, spec);
  await send(port, { headers: { k: 'a' } });
  const sharers = [await download(port, { k: 'a' }), await download(port, { k: 'a' })];
  await delayed(2);
  t.is((await send(port, { headers: { k: 'b' } })).body, BODY);
  clock.advance(2000);
  for (const { reach } of sharers) t.true((await reach(1450)) <= 1550);
});

test('a rule turns a filter on, with numbers of its own', async (t) => {
  const httpRequest = [
    'set-bandwidth-limit bandwidth limit req.hdr(n) period 1m if { hdr_cnt(n) 1 }',
  ];
  const { port } = await start(t, { bytes: 10, onDemand: true }, { listener: { httpRequest } });
  t.is((await send(port)).body, BODY);
  t.is(await (await download(port, { n: '700' })).reach(700), 700);
  t.is(await (await download(port, { n: '-1' })).reach(10), 10);
});

test('a minimum size makes larger pieces, and who has left gets none', (t) => {
  const clock = new ManualClock();
  const allowance = new Allowance(clock, new OwnMeter(clock, 1000), 1000, 300);
  const pieces = [];
  const body = { length: 9000, pass: (size) => pieces.push(size) };
  t.is(allowance.take(5000), 1000);
  allowance.join(body);
  clock.advance(2000);
  allowance.leave(body);
  clock.advance(2000);
  t.is(pieces.length, 3);
  t.true(pieces.every((size) => size >= 300));
});

test('bad settings are refused by name', async (t) => {
  await t.throwsAsync(start(t, {}), { message: /bytes.*at least 1/ });
  await t.throwsAsync(start(t, { bytes: 1, table: 'a' }), { message: /table.*needs a key/ });
  for (const [lines, message] of [
    ['filter bwlim-in a limit 1k', /either default-limit/],
    ['tcp-request content set-bandwidth-limit a', /no bwlim-in or bwlim-out filter "a"/],
    ['filter bwlim-in a limit 1k key src\nstick-table type ip size 1', /store bytes_in_rate/],
  ])
    await t.throwsAsync(startConfig(t, 'pillion', `frontend f\nbind 127.0.0.1:PORT_f\n${lines}`), {
      message,
    });
});
