import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { askH2 } from '#support/h2.js';
import { freePort, startOrigin } from '#support/origin.js';

const cluster = { retry: { retries: 0 } };
const binds = [{ address: '127.0.0.1:0', acceptProxy: true }];

/** A connection to the proxy that was meant for that port. */
function intercepted(t, proxy, port) {
  const socket = net.connect(proxy.port, '127.0.0.1');
  t.teardown(() => socket.destroy());
  socket.write(`PROXY TCP4 127.0.0.1 127.0.0.1 40000 ${port}\r\n`);
  return socket;
}

testOnEachDriver('an HTTP/1 client of a destination that has gone is closed', async (t, io) => {
  const proxy = await startProxy(t, ['0.0.0.0:0'], { io, cluster, listener: { binds } });
  const socket = intercepted(t, proxy, await freePort());
  socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  t.regex(await text(socket), /^HTTP\/1.1 503 .*connection: close/is);
});

testOnEachDriver('an HTTP/2 client of a destination that has gone gets GOAWAY', async (t, io) => {
  const origin = await startOrigin(t, 'a', { host: '127.0.0.1', port: await freePort() });
  const proxy = await startProxy(t, ['0.0.0.0:0'], { io, cluster, listener: { binds } });
  const createConnection = () => intercepted(t, proxy, origin.port);
  const client = http2.connect('http://a', { createConnection });
  const closed = once(client, 'close');
  t.is((await askH2(client)).body, 'a');
  origin.stop();
  t.is((await askH2(client)).status, 503);
  await closed;
});

const STAYING = {
  'a server with an address of its own': (port) => [`127.0.0.1:${port}`, []],
  'a destination that a rule has set': () => ['0.0.0.0:0', ['set-dst ipv4(127.0.0.1)']],
};
for (const [title, make] of Object.entries(STAYING)) {
  testOnEachDriver(`a client stays connected when it cannot reach ${title}`, async (t, io) => {
    const port = await freePort();
    const [address, httpRequest] = make(port);
    const listener = { binds, httpRequest };
    const socket = intercepted(t, await startProxy(t, [address], { io, cluster, listener }), port);
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    socket.write('GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n');
    t.is((await text(socket)).match(/HTTP\/1.1 503/g).length, 2);
  });
}
