// A server that accepts, and never answers.
import net from 'node:net';
import { listen } from './origin.js';

export async function startSilent(t) {
  const sockets = [];
  const server = net.createServer((socket) => sockets.push(socket.on('error', () => {}).resume()));
  await listen(t, server);
  return { sockets, address: `127.0.0.1:${server.address().port}` };
}
