import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { describeRejection } from '#sidecar/model/resource.js';
import { resources, startEngine, startProxy, testOnEachDriver } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';

const listener = (fields) => ({ name: 'in', binds: [{ address: '127.0.0.1:0' }], ...fields });
const bodyAt = async (port, options) => (await send(port, options)).body;

function keepAliveAgent(t) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  t.teardown(() => agent.destroy());
  return agent;
}

/** Starts a request that the origin holds. `finish` answers it, and gives what the client got. */
async function holdRequest(origin, port, options) {
  const answer = send(port, options);
  const [, response] = await once(origin.server, 'request');
  return { answer, finish: (body) => response.end(body) && answer };
}

testOnEachDriver(
  'a listener update keeps connections, and governs their next request',
  async (t, io) => {
    const [old, next] = [await startOrigin(t, 'old'), await startOrigin(t, 'next')];
    const { engine, port, push } = await startProxy(t, [old.address], { io });
    const agent = keepAliveAgent(t);
    t.is(await bodyAt(port, { agent }), 'old');
    await push({
      listeners: [listener({ defaultCluster: 'next' })],
      clusters: [{ name: 'next' }],
      servers: [{ name: 'next/a', address: next.address }],
    });
    t.is(await bodyAt(port, { agent }), 'next');
    t.is(engine.listeners.serving.get('in').listener.counters.connections, 1);
  },
);

testOnEachDriver(
  'a deleted server finishes what it has, and then loses its connection',
  async (t, io) => {
    const [slow, other] = [await startOrigin(t, () => {}), await startOrigin(t, 'other')];
    const { port, push } = await startProxy(t, [slow.address], { io });
    const held = await holdRequest(slow, port);
    const closed = once([...slow.sockets][0], 'close');
    await push({ servers: [{ name: 'app/b', address: other.address }] }, [
      { kind: 'server', name: 'app/s0' },
    ]);
    t.is(await bodyAt(port), 'other');
    t.like(await held.finish('late'), { status: 200, body: 'late' });
    await closed;
  },
);

testOnEachDriver('a cluster update keeps its servers, pools and counters', async (t, io) => {
  const origin = await startOrigin(t);
  const { engine, port, push } = await startProxy(t, [origin.address], { io });
  await send(port);
  await push({ clusters: [{ name: 'app', timeouts: { server: 1234 } }] });
  t.is(await bodyAt(port), 'ok');
  t.like(engine.clusters.live('app').counters, { streams: 2, connections: 1 });
});

testOnEachDriver("a server's new address takes the next request", async (t, io) => {
  const [first, second] = [await startOrigin(t, 'first'), await startOrigin(t, 'second')];
  const { port, push } = await startProxy(t, [first.address], { io });
  await send(port);
  await push({ servers: [{ name: 'app/s0', address: second.address }] });
  t.is(await bodyAt(port), 'second');
});

testOnEachDriver(
  'there is no gap, in whatever order a move to a new cluster arrives',
  async (t, io) => {
    const [old, next] = [await startOrigin(t, 'old'), await startOrigin(t, 'next')];
    const steps = {
      L: [{ listeners: [listener({ defaultCluster: 'next' })] }],
      C: [{ clusters: [{ name: 'next' }] }],
      S: [{ servers: [{ name: 'next/a', address: next.address }] }],
      c: [{}, [{ kind: 'cluster', name: 'app' }]],
      s: [{}, [{ kind: 'server', name: 'app/s0' }]],
    };
    for (const order of ['LCS', 'LSC', 'CLS', 'CSL', 'SLC', 'SCL', 'csLCS', 'CcSsL']) {
      const { engine, port, push } = await startProxy(t, [old.address], {
        io,
        clock: new ManualClock(),
      });
      const seen = [];
      for (const step of order) {
        await push(...steps[step]);
        seen.push(await bodyAt(port));
      }
      t.deepEqual(seen, [...Array(order.length - 1).fill('old'), 'next'], order);
      t.is(engine.clusters.running.has('app'), !order.includes('c'), order);
    }
  },
);

testOnEachDriver('a listener stops waiting for a cluster that stays empty', async (t, io) => {
  const clock = new ManualClock();
  const { engine, push, portOf } = await startEngine(t, { io, clock });
  await push({ listeners: [listener({ defaultCluster: 'app' })], clusters: [{ name: 'app' }] });
  t.is(engine.listeners.serving.size, 0);
  t.is(engine.listeners.warming.get('in').reason, 'a server of cluster "app"');
  clock.advance(5000);
  await engine.store.inTurn(async () => {});
  t.is(engine.listeners.warming.size, 0);
  t.like(await send(portOf('in')), { status: 503, body: '503 Service Unavailable (no_server)\n' });
});

testOnEachDriver(
  'a deleted cluster that is still named goes after its grace, and can return',
  async (t, io) => {
    const clock = new ManualClock();
    const { port, push } = await startProxy(t, [(await startOrigin(t)).address], { io, clock });
    await push({}, [{ kind: 'cluster', name: 'app' }]);
    t.is(await bodyAt(port), 'ok');
    clock.advance(5000);
    t.regex(await bodyAt(port), /no_cluster/);
    await push({ clusters: [{ name: 'app' }] });
    t.is(await bodyAt(port), 'ok');
  },
);

testOnEachDriver(
  'a port in use is rejected, and the last good listener serves on',
  async (t, io) => {
    const origin = await startOrigin(t);
    const { engine, port } = await startProxy(t, [origin.address], { io });
    for (const defaultCluster of ['app', 'not-here-yet']) {
      const put = resources({
        listeners: [listener({ binds: [{ address: origin.address }], defaultCluster })],
      });
      t.deepEqual((await engine.apply({ source: 'control', put })).map(describeRejection), [
        `listeners[in].binds[0].address: cannot listen on ${origin.address}: the address is in use (EADDRINUSE)`,
      ]);
      t.is(await bodyAt(port), 'ok');
    }
  },
);

testOnEachDriver('a renamed listener takes over the socket and its connections', async (t, io) => {
  const port = await freePort();
  const binds = [{ address: `127.0.0.1:${port}` }];
  const { engine, push } = await startProxy(t, [(await startOrigin(t)).address], {
    io,
    listener: { binds },
  });
  const agent = keepAliveAgent(t);
  await send(port, { agent });
  const renamed = { listeners: [{ name: 'renamed', binds, defaultCluster: 'app' }] };
  await t.throwsAsync(push(renamed), { message: /listener "in" has 127.0.0.1:/ });
  await push(renamed, [{ kind: 'listener', name: 'in' }]);
  t.is(await bodyAt(port, { agent }), 'ok');
  const { counters } = engine.listeners.serving.get('renamed').listener;
  t.like(counters, { connections: 0, activeConnections: 1, streams: 1 });
});

testOnEachDriver(
  'a bind can widen to every address of its port, and keeps its connections',
  async (t, io) => {
    const port = await freePort();
    const binds = [{ address: `127.0.0.1:${port}` }];
    const { engine, push } = await startProxy(t, [(await startOrigin(t)).address], {
      io,
      listener: { binds },
    });
    const agent = keepAliveAgent(t);
    await send(port, { agent });
    await push({
      listeners: [listener({ binds: [{ address: `:${port}` }], defaultCluster: 'app' })],
    });
    t.deepEqual([await bodyAt(port, { agent }), await bodyAt(port)], ['ok', 'ok']);
    t.is(engine.listeners.serving.get('in').listener.counters.connections, 2);
  },
);

testOnEachDriver(
  'a deleted listener refuses newcomers, and finishes its requests',
  async (t, io) => {
    const origin = await startOrigin(t, () => {});
    const { port, push } = await startProxy(t, [origin.address], { io });
    const held = await holdRequest(origin, port, { agent: keepAliveAgent(t) });
    await push({}, [{ kind: 'listener', name: 'in' }]);
    await t.throwsAsync(send(port), { code: 'ECONNREFUSED' });
    t.like(await held.finish('done'), { body: 'done', headers: { connection: 'close' } });
  },
);

testOnEachDriver('a TCP session outlives its listener until the drain timeout', async (t, io) => {
  const clock = new ManualClock();
  const echo = await listen(
    t,
    net.createServer((socket) => socket.pipe(socket)),
  );
  const options = { io, clock, listener: { mode: 'tcp', timeouts: { drain: 1000 } } };
  const { port, push } = await startProxy(t, [echo.address], options);
  const client = net.connect(port, '127.0.0.1');
  const echoed = async (word) => client.write(word) && String(await once(client, 'data'));
  t.is(await echoed('before'), 'before');
  await push({}, [{ kind: 'listener', name: 'in' }]);
  clock.advance(999);
  t.is(await echoed('after'), 'after');
  clock.advance(1);
  await t.throwsAsync(text(client), { code: 'ECONNRESET' });
});

testOnEachDriver('closing waits for requests in flight, and no longer', async (t, io) => {
  const origin = await startOrigin(t, () => {});
  const { engine, port } = await startProxy(t, [origin.address], { io, clock: new ManualClock() });
  const held = await holdRequest(origin, port);
  const closed = engine.close(30_000);
  t.is((await held.finish('whole')).body, 'whole');
  await closed;
  t.is(engine.driver.sockets.size, 0);
});

testOnEachDriver('the deadline of a close ends live streams with an answer', async (t, io) => {
  const clock = new ManualClock();
  const origin = await startOrigin(t, () => {});
  const { engine, port } = await startProxy(t, [origin.address], { io, clock });
  const held = await holdRequest(origin, port);
  const closed = engine.close(1000);
  await t.throwsAsync(send(port));
  clock.advance(1000);
  t.like(await held.answer, { status: 503, body: '503 Service Unavailable (killed)\n' });
  await closed;
});
