// Runs inside a host's namespaces, and hands the sockets that it opens there to the test's process.
import { once } from 'node:events';
import net from 'node:net';

async function connect(options) {
  // Paused, it leaves what a server says first for the test to read.
  const socket = new net.Socket().pause().connect(options);
  await once(socket, 'connect');
  return socket;
}

async function listen(options) {
  const server = net.createServer().listen(options);
  await once(server, 'listening');
  return server;
}

process.on('message', async ({ id, operation, options }) => {
  try {
    const opened = await { connect, listen }[operation](options);
    // Sending closes this side's copy of a connection, but not that of a listening socket.
    process.send({ id }, opened, () => opened.close?.());
  } catch ({ code, message }) {
    process.send({ id, error: { code, message } });
  }
});
process.on('disconnect', () => process.exit());
process.send({ id: 'started' });
