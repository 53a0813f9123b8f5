// A WebSocket server that sends back each message.
import { WebSocketServer } from 'ws';
import { startOrigin } from './origin.js';

/** `handler` answers the other requests, as for `startOrigin`. */
export async function startWebSocketEcho(t, handler) {
  const origin = await startOrigin(t, handler);
  new WebSocketServer({ server: origin.server }).on('connection', (socket) => {
    socket.on('message', (data, binary) => socket.send(data, { binary })).on('error', () => {});
  });
  return origin;
}
