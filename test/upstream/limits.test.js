import http from 'node:http';
import net from 'node:net';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { GET, OK, Peer, startScripted, until } from '#support/wire.js';

const get = (path) => GET.replace('/', path);
const ONE_AT_A_TIME = { serverLimits: { maxStreams: 1 } };

async function startQueueing(t, cluster) {
  const proxy = await startScripted(t, undefined, { cluster: { ...ONE_AT_A_TIME, ...cluster } });
  const live = proxy.engine.clusters.live('app');
  const enqueue = async (path) => {
    const length = live.queue?.length ?? 0;
    const client = proxy.connect().write(get(path));
    await until(() => live.queue?.length > length);
    return client;
  };
  return { ...proxy, ...(await proxy.open()), live, enqueue };
}

test('a server at its limit queues, and the queue drains by priority', async (t) => {
  const httpRequest = [
    'set-priority-class int(-1) if { path /urgent }',
    'set-priority-offset int(5000) if { path /patient }',
  ];
  const { server, enqueue } = await startQueueing(t, { httpRequest });
  for (const path of ['/patient', '/first', '/second', '/urgent']) await enqueue(path);
  const order = [];
  while (order.length < 4) order.push((await server.write(OK).head()).split(' ')[1]);
  t.deepEqual(order, ['/urgent', '/first', '/second', '/patient']);
});

test('a full queue refuses at once, and a long wait or a client that leaves ends too', async (t) => {
  const { enqueue, connect, clock, live } = await startQueueing(t, {
    queue: { maxLength: 2, timeout: 3000 },
  });
  const [waiting, leaving] = [await enqueue('/'), await enqueue('/')];
  t.regex(await connect().write(GET).through(')'), /503.*queue_full/s);
  leaving.socket.resetAndDestroy();
  await until(() => live.queue.length === 1);
  clock.advance(3000);
  t.regex(await waiting.through(')'), /503.*queue_timeout/s);
  t.is(live.queue.length, 0);
});

test('a new server takes the queue, and losing the last one empties it', async (t) => {
  const { enqueue, push } = await startQueueing(t);
  const held = [];
  const other = await startOrigin(t, (request) => held.push(request.url));
  await enqueue('/a');
  const last = await enqueue('/b');
  await push({ servers: [{ name: 'app/new', address: other.address }] });
  await until(() => held.length === 1);
  t.deepEqual(held, ['/a']);
  await push(
    {},
    ['s0', 'new'].map((name) => ({ kind: 'server', name: `app/${name}` })),
  );
  t.regex(await last.through(')'), /503.*no_server/s);
});

for (const [where, specs] of Object.entries({
  listener: { listener: { maxConnections: 1 } },
  bind: { listener: { binds: [{ address: '127.0.0.1:0', maxConnections: 1 }] } },
  process: {},
})) {
  testOnEachDriver(
    `past the ${where}'s limit a client waits until another has left`,
    async (t, io) => {
      const { open, connect, accept, push, engine, counters } = await startScripted(t, io, {
        ...specs,
        cluster: { pool: { maxIdle: 0 } },
      });
      if (where === 'process') await push({ settings: [{ name: 'global', maxConnections: 1 }] });
      const first = await open();
      connect().write(get('/second'));
      await until(() => engine.shared.gate.waiting.size === 1);
      t.is(counters.connections, 1);
      first.client.socket.resetAndDestroy();
      t.regex(await (await accept()).head(), /^GET \/second/);
    },
  );
}

testOnEachDriver('a rate-limited listener resumes by itself', async (t, io) => {
  const { connect, clock, counters, engine } = await startScripted(t, io, {
    listener: { maxConnectionRate: 2, httpRequest: ['return'] },
  });
  const clients = [1, 2, 3].map(() => connect().write(GET));
  await until(() => engine.shared.gate.waiting.size === 1);
  t.is(counters.connections, 2);
  clock.advance(500);
  t.deepEqual(await Promise.all(clients.map((client) => client.status())), [200, 200, 200]);
});

/** Which of the server's connections each request came on, numbered as they first appear. */
async function connectionsUsed(t, cluster, sessions) {
  const numbers = new Map();
  const origin = await startOrigin(t, ({ socket }, response) => {
    if (!numbers.has(socket)) numbers.set(socket, numbers.size);
    response.end(`${numbers.get(socket)}.`);
  });
  const { port } = await startProxy(t, [origin.address], { cluster });
  const used = [];
  for (const requests of sessions) {
    const client = new Peer(net.connect(port, '127.0.0.1'));
    t.teardown(() => client.socket.destroy());
    let text = '';
    for (const request of requests)
      text += (
        await client
          .write(request)
          .through('\r\n\r\n')
          .then(() => client.through('.'))
      ).slice(0, -1);
    used.push(text);
  }
  return used.join(' ');
}

test('the four reuse modes, and a limit on reuse', async (t) => {
  const sessions = [[GET], [GET, GET], [GET]];
  const results = {};
  for (const reuse of ['always', 'aggressive', 'safe', 'never'])
    results[reuse] = await connectionsUsed(t, { pool: { reuse } }, sessions);
  t.deepEqual(results, { always: '0 00 0', aggressive: '0 11 1', safe: '0 11 2', never: '0 11 2' });
  t.is(await connectionsUsed(t, { pool: { maxReuse: 1 } }, sessions), '0 01 1');
});

test('a connection is never shared across a login, a key or a source', async (t) => {
  const withField = (field) => GET.replace('\r\n\r\n', `\r\n${field}\r\n\r\n`);
  t.is(
    await connectionsUsed(t, {}, [[GET, withField('authorization: NTLM abc'), GET], [GET]]),
    '000 1',
  );
  t.is(
    await connectionsUsed(t, { pool: { key: '%[req.hdr(k)]' } }, [
      ['k: a', 'k: b', 'k: a'].map(withField),
    ]),
    '010',
  );
  const origin = await startOrigin(t, ({ socket }, response) => response.end(socket.remoteAddress));
  const { port, push } = await startProxy(t, [origin.address]);
  await send(port);
  await push({ clusters: [{ name: 'app', transport: { source: '127.0.0.5:0' } }] });
  t.is((await send(port)).body, '127.0.0.5');
});

test('a connection stays with its server once it has logged in, or if the cluster prefers that', async (t) => {
  const origins = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
  const serversOf = async (cluster, headers) => {
    const { port } = await startProxy(
      t,
      origins.map(({ address }) => address),
      { cluster },
    );
    const agent = new http.Agent({ keepAlive: true });
    const answers = [await send(port, { agent, headers }), await send(port, { agent })];
    return new Set(answers.map(({ body }) => body)).size;
  };
  t.is(await serversOf({}), 2);
  t.is(await serversOf({}, { authorization: 'NTLM abc' }), 1);
  t.is(await serversOf({ preferLastServer: true }), 1);
});

test("a client's own connections close with it", async (t) => {
  const { open } = await startScripted(t, undefined, { cluster: { pool: { reuse: 'never' } } });
  const { client, server } = await open();
  server.write(OK);
  await client.through('ok');
  client.socket.end();
  t.is(await server.rest(), '');
});
