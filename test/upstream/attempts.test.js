import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

const withBody = (method, size) =>
  `${method} / HTTP/1.1\r\nhost: a\r\ncontent-length: ${size}\r\n\r\n${'x'.repeat(size - 1)}$`;

async function startPooled(t, io, response = OK, options = {}) {
  const proxy = await startScripted(t, io, options);
  const { client, server } = await proxy.open();
  server.write(response);
  await client.through('\r\nok');
  return {
    ...proxy,
    client,
    server,
    idle: () => proxy.engine.clusters.live('app').servers.get('s0').idleConnections,
  };
}

for (const [name, request] of [
  ['GET', GET],
  ['PUT', withBody('PUT', 5000)],
]) {
  testOnEachDriver(
    `a ${name} is replayed when a reused connection dies before any response byte`,
    async (t, io) => {
      const { client, server, accept } = await startPooled(t, io);
      client.write(request);
      await server.through(request);
      server.socket.end();
      const second = await accept();
      t.is(await second.through(request), request);
      second.write(OK);
      t.is(await client.status(), 200);
    },
  );
}

for (const [name, request, partial] of [
  ['a sent POST', withBody('POST', 5), ''],
  ['a PUT too large to keep', withBody('PUT', 70_000), ''],
  ['a GET whose response has begun', GET, 'HTTP/1.'],
]) {
  testOnEachDriver(`${name} is not replayed`, async (t, io) => {
    const { client, server, engine } = await startPooled(t, io);
    client.write(request);
    await server.through(request);
    server.socket.end(partial);
    t.is(await client.status(), 502);
    t.is(engine.clusters.live('app').counters.retries, 0);
  });
}

testOnEachDriver(
  'a POST that meets a closing connection before it is sent goes out on another',
  async (t, io) => {
    const { client, server, accept, engine } = await startPooled(t, io);
    // Both are in the kernel before the proxy's next turn, the request first.
    client.write(withBody('POST', 5));
    server.socket.destroy();
    const second = await accept();
    t.is(await second.through('$'), withBody('POST', 5));
    second.write(OK);
    t.is(await client.status(), 200);
    t.is(engine.clusters.live('app').counters.connections, 2);
  },
);

testOnEachDriver('max_idle keeps exactly that many connections', async (t, io) => {
  const { open, engine } = await startScripted(t, io, { cluster: { pool: { maxIdle: 2 } } });
  const pairs = [await open(), await open(), await open(), await open()];
  for (const { server } of pairs) server.write(OK);
  for (const { client } of pairs) await client.status();
  await until(() => pairs.filter(({ server }) => server.ending === 'FIN').length >= 2);
  t.is(engine.clusters.live('app').counters.activeConnections, 2);
});

for (const [name, field, lifetime] of [
  ['idle_timeout', '', 30_000],
  ["the server's Keep-Alive", 'keep-alive: timeout=5\r\n', 4000],
]) {
  testOnEachDriver(`an idle connection leaves in time for ${name}`, async (t, io) => {
    const { clock, idle, server } = await startPooled(t, io, OK.replace('\r\n', `\r\n${field}`));
    clock.advance(lifetime - 1);
    t.is(idle(), 1);
    clock.advance(1);
    t.is(await server.rest(), '');
  });
}

testOnEachDriver('a connection with bytes after its response is not reused', async (t, io) => {
  t.is((await startPooled(t, io, OK + OK)).idle(), 0);
});

testOnEachDriver('a failed connect is retried on another server, with the body', async (t, io) => {
  const origin = await startOrigin(t, (request, response) => request.pipe(response));
  const dead = [`127.0.0.1:${await freePort()}`, 'unix:/nonexistent/pillion.sock'];
  const { port } = await startProxy(t, [...dead, origin.address], { io });
  const body = 'x'.repeat(300_000);
  const answers = await Promise.all(
    Array.from({ length: 6 }, () => send(port, { method: 'POST', body })),
  );
  t.true(answers.every((answer) => answer.body === body));
});

testOnEachDriver('with every retry spent the answer is 503', async (t, io) => {
  const { port, engine } = await startProxy(t, [`127.0.0.1:${await freePort()}`], {
    io,
    cluster: { retry: { retries: 3 } },
  });
  t.like(await send(port), { status: 503, body: '503 Service Unavailable (connect_failed)\n' });
  t.like(engine.clusters.live('app').servers.get('s0').counters, { streams: 4, activeStreams: 0 });
});

test('round robin follows the weights, interleaved, and skips a draining server', async (t) => {
  const { push, port } = await startProxy(t, ['127.0.0.1:1']);
  const specs = { a: { weight: 2 }, b: {}, c: { state: 'drain' }, d: { weight: 0 } };
  const servers = Object.entries(specs).map(async ([name, spec]) => {
    return { name: `app/${name}`, address: (await startOrigin(t, name)).address, ...spec };
  });
  await push({ servers: await Promise.all(servers) }, [{ kind: 'server', name: 'app/s0' }]);
  let order = '';
  for (let i = 0; i < 9; i++) order += (await send(port)).body;
  t.is(order, 'abaabaaba');
});

testOnEachDriver('a connect that takes too long is given up', async (t, io) => {
  // Time passes after the connect has begun, and before its event can come.
  const hooks = { onAttempt: ({ clock }) => process.nextTick(() => clock.advance(5000)) };
  const options = {
    filters: [{ name: 'delay', attach: () => hooks }],
    cluster: { retry: { retries: 0 } },
  };
  const { port } = await startScripted(t, io, options);
  t.is((await send(port)).body, '503 Service Unavailable (connect_timeout)\n');
});
