// Bodies that the sidecar has in memory go at the client's pace, as a server's do.
import test from 'ava';
import { ownHead } from '#sidecar/http/message.js';
import { Verdict } from '#sidecar/stream/filter.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { askH2, connectH2, FramePeer, GET_FIELDS, uint32s } from '#support/h2.js';
import { startLua } from '#support/lua.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const BODY = Array.from({ length: 100_000 }, (_, index) => `${index},`).join('');
/** The stream's window, and the slice that crosses it. */
const MOST_AHEAD = 65_535 + 16_384;
const HOST = { headers: { host: 'a' } };

/** Counts what the latest stream gives to its client's mux. */
function meter() {
  const filter = {
    name: 'meter',
    given: 0,
    attach({ downstream }) {
      const data = downstream.data.bind(downstream);
      filter.given = 0;
      downstream.data = (buffer, start, end) => {
        filter.given += end - start;
        data(buffer, start, end);
      };
      return null;
    },
  };
  return filter;
}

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

const SERVICE = `
  local parts = {}
  for i = 0, 99999 do parts[#parts + 1] = i .. "," end
  local body = table.concat(parts)
  core.register_service("big", "http", function(applet)
    applet:set_status(200)
    applet:start_response()
    applet:send(body)
  end)`;

const SOURCES = {
  'a cache hit': (t, options) => startCached(t, options, { 'cache-control': 'max-age=600' }),
  'a revalidated response': (t, options) =>
    startCached(t, options, { 'cache-control': 'no-cache', etag: '"1"' }),
  "a filter's own reply": startResponding,
  "a Lua service's text": (t, options) =>
    startLua(t, SERVICE, { httpRequest: ['use-service lua.big'] }, options),
};

for (const [title, start] of Object.entries(SOURCES)) {
  testOnEachDriver(`${title} waits for the client's window, and comes whole`, async (t, io) => {
    const counted = meter();
    const { port } = await start(t, { io, filters: [counted] });
    const peer = FramePeer.connect(t, port).headers(1, GET_FIELDS);
    await peer.next('DATA');
    await peer.sync();
    t.true(counted.given <= MOST_AHEAD, `${counted.given} bytes are given`);
    t.true((await askH2(connectH2(t, port), { ':authority': 'a' })).body === BODY);
    t.true((await send(port, HOST)).body === BODY);
  });

  test(`${title} ends when its client gives up`, async (t) => {
    const { port, engine } = await start(t, { filters: [] });
    const { counters } = engine.listeners.serving.get('in').listener;
    const peer = FramePeer.connect(t, port).headers(1, GET_FIELDS);
    await peer.next('DATA');
    t.is(counters.activeStreams, 1);
    peer.send('RST_STREAM', 0, 1, uint32s(8));
    await until(() => counters.activeStreams === 0);
  });
}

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
