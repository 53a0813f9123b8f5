// A relay that can forget its connections, as a NAT or a restarted host does, while new ones work.
import { EventEmitter } from 'node:events';
import net from 'node:net';
import { listen } from './origin.js';

/** It emits "lost" for each read that it drops. `connections` counts those that it has accepted. */
export async function startForgetfulRelay(t, port) {
  const relay = Object.assign(new EventEmitter(), { connections: 0 });
  let forgotten = 0;
  let resets = false;
  const server = net.createServer({ allowHalfOpen: true }, (near) => {
    const number = ++relay.connections;
    const far = net.connect({ host: '127.0.0.1', port, allowHalfOpen: true });
    far.on('error', () => {});
    near.on('close', () => far.destroy());
    const pass = (source, sink) => {
      source.on('end', () => number > forgotten && sink.end());
      source.on('data', (bytes) => {
        if (number > forgotten) sink.write(bytes);
        else if (resets) near.resetAndDestroy();
        else relay.emit('lost');
      });
    };
    pass(near, far);
    pass(far, near);
  });
  const { address } = await listen(t, server);
  /** With `reset`, bytes on a forgotten connection are answered by a reset. */
  const forget = ({ reset = false } = {}) => {
    forgotten = relay.connections;
    resets = reset;
  };
  return Object.assign(relay, { address, forget });
}
