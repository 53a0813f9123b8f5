// Bodies that the sidecar has in memory go at the client's pace, as a server's do.
import test from 'ava';
import { ownHead } from '#sidecar/http/message.js';
import { Verdict } from '#sidecar/stream/filter.js';
import { startProxy } from '#support/engine.js';
import { askH2, connectH2 } from '#support/h2.js';
import { send, startOrigin } from '#support/origin.js';
import { BODY, HOST, testOwnBody } from '#support/own-bodies.js';

async function startCached(t, options, fields, before = []) {
  const origin = await startOrigin(t, (request, response) => {
    const unchanged = request.headers['if-none-match'] !== undefined;
    response.writeHead(unchanged ? 304 : 200, fields).end(BODY);
  });
  const listener = { filters: [...before, { cache: {} }] };
  const proxy = await startProxy(t, [origin.address], { ...options, listener });
  await send(proxy.port, HOST);
  return proxy;
}

function startResponding(t, { io, filters }) {
  const onRequest = (stream) => {
    stream.respond(ownHead(200), Buffer.from(BODY));
    return Verdict.Continue;
  };
  return startProxy(t, ['127.0.0.1:1'], {
    io,
    filters: [...filters, { name: 'own', attach: () => ({ onRequest }) }],
  });
}

const SOURCES = {
  'a cache hit': (t, options) => startCached(t, options, { 'cache-control': 'max-age=600' }),
  'a revalidated response': (t, options) =>
    startCached(t, options, { 'cache-control': 'no-cache', etag: '"1"' }),
  "a filter's own reply": startResponding,
};

for (const [title, start] of Object.entries(SOURCES)) testOwnBody(title, start);

test('a long hit passes a rule that waits for its body', async (t) => {
  const waits = { rules: { httpResponse: ['wait-for-body time 1h'] } };
  const { port } = await startCached(t, {}, { 'cache-control': 'max-age=600' }, [waits]);
  const { headers, body } = await send(port, HOST);
  t.truthy(headers.age);
  t.true(body === BODY);
});

test('a long reply reaches a client that is still sending', async (t) => {
  const { port } = await startResponding(t, { filters: [] });
  t.true((await askH2(connectH2(t, port), {}, 'x'.repeat(1000))).body === BODY);
});
