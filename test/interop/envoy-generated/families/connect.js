// CONNECT requests, which a route passes to another proxy or ends itself.
import net from 'node:net';
import { listenerOf, toApp } from '../http-draws.js';

export const weight = 0.4;

/** It tells what it has been sent, and closes. As a proxy, it first answers the request and tells its first line. */
function tunnelEnd(isProxy) {
  return net.createServer((socket) => {
    const tell = (text) => socket.once('data', (bytes) => socket.end(`${text}${bytes}`));
    if (!isProxy) return tell('');
    socket.once('data', (head) => {
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      tell(`${head}`.split('\n')[0]);
    });
  });
}

export function make(random, world) {
  const way = random.pick(['end', 'end', 'by route', 'by manager', 'not at all']);
  world.serve('far', tunnelEnd(way !== 'end'));
  const upgrade = { upgrade_type: 'CONNECT', connect_config: way === 'end' ? {} : undefined };
  const headers = random.maybe([{ name: 'x-a', present_match: true }], 0.3);
  const connect = {
    match: { connect_matcher: {}, headers },
    route: {
      cluster: world.name(random.pick(['far', 'far', 'far', 'serverless'])),
      upgrade_configs: ['end', 'by route'].includes(way) ? [upgrade] : undefined,
    },
  };
  const request = () => {
    const host = random.pick(['h:443', 'h:80', 'other:1']);
    const usual = { http2: random.chance(0.3), headers: random.fields({ 'x-a': '1' }, 0.6), host };
    return random.chance(0.8)
      ? { ...usual, method: 'CONNECT', path: host, tunnel: 'hello' }
      : usual;
  };
  return {
    listener: listenerOf(random.shuffle([connect, toApp(world)]), {
      host: { domains: random.pick([['*'], ['*'], ['h:443', 'h']]) },
      upgrade_configs: way === 'by manager' ? [upgrade] : undefined,
      http2_protocol_options: { allow_connect: true },
    }),
    clusters: [world.cluster('app'), world.cluster('far'), world.cluster('serverless', {}, [])],
    requests: random.list(4, 4, request),
  };
}
