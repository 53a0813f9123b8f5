// A proxy with rules, in front of an origin that tells what it got.
import { text } from 'node:stream/consumers';
import { startEngine } from './engine.js';
import { send, startOrigin } from './origin.js';

/** The origin answers with the target, the body and the header fields. `more` has other resources. */
export async function startRules(t, listener, cluster, more = {}) {
  const origin = await startOrigin(t, async (request, response) => {
    const body = await text(request).catch(() => '');
    response.end(JSON.stringify({ url: request.url, body, ...request.headers }));
  });
  const proxy = await startEngine(t);
  await proxy.push({
    clusters: [{ name: 'app', ...cluster }],
    servers: [{ name: 'app/s0', address: origin.address }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
    ...more,
  });
  const port = proxy.portOf('in');
  return {
    ...proxy,
    port,
    origin,
    seen: async (options) => JSON.parse((await send(port, options)).body),
  };
}
