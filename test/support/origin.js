// Servers for the proxy to send to, and a plain HTTP client.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';

/** Starts a node:net or node:http server on a free loopback port. It closes with the test. */
export async function listen(t, server, where = { host: '127.0.0.1', port: 0 }) {
  const sockets = new Set();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket)).on('error', () => {});
  });
  await once(server.listen(where), 'listening');
  const stop = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  t.teardown(stop);
  const { address, port } = server.address();
  const host = address?.includes(':') ? `[${address}]` : address;
  return {
    server,
    sockets,
    stop,
    port,
    address: where.path ? `unix:${where.path}` : `${host}:${port}`,
  };
}

/** An HTTP server. Given a string in place of a handler, it answers every request with that. */
export function startOrigin(t, handler = 'ok', where = undefined) {
  const answer = (request, response) => request.resume().on('end', () => response.end(handler));
  return listen(t, http.createServer(typeof handler === 'string' ? answer : handler), where);
}

/** Whether something listens on this loopback port. */
export async function accepts(port) {
  const socket = net.connect(port, '127.0.0.1');
  const connected = await once(socket, 'connect').then(Boolean, () => false);
  socket.destroy();
  return connected;
}

/** A loopback port on which nothing listens, from below the range that the kernel gives out by itself. */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 32_000);
    const server = net.createServer().listen(port, '127.0.0.1');
    if (!(await once(server, 'listening').catch(() => false))) continue;
    await once(server.close(), 'close');
    return port;
  }
}

/** One request to a loopback port. The options are those of http.request, and `body`. */
export async function send(port, { body, ...options } = {}) {
  const request = http.request({ host: '127.0.0.1', port, agent: false, ...options });
  const [response] = await once(request.end(body), 'response');
  const text = (await buffer(response)).toString();
  return { status: response.statusCode, headers: response.headers, body: text };
}
