// What a listener can do with CONNECT, absolute targets and the spelling of names, and a route with its clusters.
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { startScripted, until } from '#support/wire.js';

const routed = (route) => ({ defaultCluster: undefined, routes: [route] });

testOnEachDriver('a CONNECT that ends here gives the server only what follows', async (t, io) => {
  const route = { cluster: 'app', filters: [{ upgrades: { connect: 'terminate' } }] };
  const { connect, accept } = await startScripted(t, io, { listener: routed(route) });
  const client = connect().write('CONNECT a:1 HTTP/1.1\r\nhost: a:1\r\n\r\nearly ');
  const server = await accept();
  t.is(await client.status(), 200);
  client.socket.end('late');
  t.is(await server.rest(), 'early late');
  server.socket.end('back');
  t.is(await client.rest(), 'back');
});

test('names keep their spelling towards the server, and get capitals on the way back', async (t) => {
  const listener = { headerSpelling: 'as_received' };
  const kept = await (
    await startScripted(t, 'node', { listener })
  ).open('GET / HTTP/1.1\r\nHost: a\r\nX-MiXed: 1\r\n\r\n');
  t.regex(kept.head, /\r\nHost: a\r\nX-MiXed: 1\r\n/);

  const proxy = await startScripted(t, 'node', { listener: { headerSpelling: 'capitals' } });
  const { client, server } = await proxy.open();
  server.write('HTTP/1.1 200 OK\r\nx-MIXED: 1\r\ncontent-length: 0\r\n\r\n');
  t.regex(await client.head(), /\r\nX-Mixed: 1\r\nContent-Length: 0\r\n/);
});

test('an absolute target replaces a Host that differs only where the listener says so', async (t) => {
  const request = 'GET http://b/ HTTP/1.1\r\nhost: a\r\n\r\n';
  const lenient = await startScripted(t, 'node', { listener: { hostFromTarget: true } });
  t.regex((await lenient.open(request)).head, /\r\nhost: b\r\n/);
  const usual = await startScripted(t, 'node');
  t.is(await usual.connect().write(request).status(), 400);
});

test("a cluster's share has filters of its own, and a header names the mirror", async (t) => {
  const seen = [];
  const origin = await startOrigin(t, ({ headers }, response) => {
    seen.push(`${headers['x-by']} ${headers['x-copy'] ?? 'real'}`);
    response.end();
  });
  const mark = (value) => [{ headers: { request: [{ name: 'x-by', value }] } }];
  const route = {
    clusters: [{ name: 'app', filters: mark('share') }, { name: 'app' }],
    filters: mark('route'),
    mirrors: [{ clusterHeader: 'x-to', requestHeaders: [{ name: 'x-copy', value: 'copy' }] }],
  };
  const { port } = await startProxy(t, [origin.address], { listener: routed(route) });
  await send(port, { headers: { 'x-to': 'none' } });
  await send(port, { headers: { 'x-to': 'app' } });
  await until(() => seen.length === 3);
  t.deepEqual(seen.toSorted(), ['route copy', 'route real', 'share real']);
});
