import { buffer } from 'node:stream/consumers';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

async function start(t, trace, io) {
  const echo = async (request, response) => response.end(await buffer(request));
  const { address } = await startOrigin(t, echo);
  return startProxy(t, [address], { io, listener: { filters: [{ trace }] } });
}

test('each callback is printed, and no query', async (t) => {
  const { port, messages } = await start(t, {});
  await send(port, { method: 'POST', path: '/a?secret', body: 'abc' });
  const lines = messages.flatMap((line) => /\[trace\] #0 (.*)/.exec(line)?.[1] ?? []);
  t.deepEqual(lines.toSorted(), [
    'attach listener=in mode=http',
    'attempt 1 server=s0',
    'attempt-end 1 ok',
    'connect 1 reused=false',
    'end ok',
    'request POST /a',
    'request-data 3',
    'request-end trailers=0',
    'response 200',
    'response-data 3',
    'response-end trailers=0',
    'send 200',
  ]);
});

testOnEachDriver('random forwarding chops payload and keeps it whole', async (t, io) => {
  const { port, messages } = await start(t, { randomForwarding: true, maxForward: 5000 }, io);
  const body = Array.from({ length: 50_000 }, (_, index) => index).join();
  t.true((await send(port, { method: 'POST', body })).body === body);
  const sizes = messages.flatMap((line) => /-data (\d+)/.exec(line)?.[1] ?? []).map(Number);
  t.true(new Set(sizes).size > 20 && Math.max(...sizes) <= 5000);
});

test('a control plane cannot have payload printed', async (t) => {
  await t.throwsAsync(start(t, { hexdump: true }), { message: /hexdump.*own files/ });
});
