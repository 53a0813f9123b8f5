// Servers that keep requests waiting until a test lets them go.
import https from 'node:https';
import net from 'node:net';
import { listen, startOrigin } from './origin.js';
import { asOptions, Authority } from './pki.js';

const SWITCH =
  'HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n';

/** `policy` holds requests whose path has "paused", and `app`, which speaks TLS, those that have "queued". */
export async function startHeldOrigins(t) {
  const authority = await Authority.create('apps');
  const held = [];
  let holding = true;
  const holds = (word) => (request, response) => {
    if (holding && request.url.includes(word)) held.push(response);
    else response.end('ok');
  };
  const identity = asOptions(await authority.issue({ names: ['127.0.0.1'] }));
  const app = https.createServer(identity, holds('queued'));
  app.on('upgrade', (_, socket) => {
    socket.on('error', () => {}).write(SWITCH);
    socket.pipe(socket);
  });
  return {
    ca: authority.pem,
    held,
    app: await listen(t, app),
    policy: await startOrigin(t, holds('paused')),
    echo: await listen(
      t,
      net.createServer((socket) => socket.pipe(socket)),
    ),
    hold() {
      holding = true;
    },
    letGo() {
      holding = false;
      for (const response of held.splice(0)) response.end('ok');
    },
  };
}
