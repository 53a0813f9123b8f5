import test from 'ava';
import { askH2, connectH2, startFramed } from '#support/h2.js';

const MINUTE = 60_000;

/** The status of a call whose server says nothing for that long. */
async function statusAfter(t, silence, headers, listener) {
  const { port, clock, accept } = await startFramed(t, undefined, { listener });
  const call = { ':method': 'POST', 'content-type': 'application/grpc', ...headers };
  const reply = askH2(connectH2(t, port), call);
  const server = await accept();
  await server.next('HEADERS');
  await server.sync();
  clock.advance(silence);
  server.headers(1, [':status', '200', 'grpc-status', '0']);
  return (await reply).headers['grpc-status'];
}

test("a call waits for its head until its own deadline, past the server's timeout", async (t) => {
  t.is(await statusAfter(t, 9 * MINUTE, { 'grpc-timeout': '10M' }), '0');
  t.is(await statusAfter(t, 10 * MINUTE, { 'grpc-timeout': '10M' }), '4');
});

test("a call with no deadline waits for its head for the server's timeout", async (t) => {
  t.is(await statusAfter(t, MINUTE, {}), '4');
});

test('no deadline lets a call be silent for longer than a tunnel', async (t) => {
  t.is(await statusAfter(t, 60 * MINUTE, { 'grpc-timeout': '99H' }), '4');
});

test("a rule's server timeout holds whatever the deadline", async (t) => {
  const listener = { httpRequest: ['set-timeout server 5s'] };
  t.is(await statusAfter(t, 5000, { 'grpc-timeout': '10M' }, listener), '4');
});
