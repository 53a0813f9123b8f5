import { startProxy, testOnEachDriver } from '#support/engine.js';
import { freePort, send, startOrigin } from '#support/origin.js';

testOnEachDriver('proxies a request and its response', async (t, io) => {
  const origin = await startOrigin(t, (request, response) => request.pipe(response));
  const { port } = await startProxy(t, [origin.address], { io });
  const body = 'x'.repeat(3_000_000);
  t.like(await send(port, { method: 'POST', body }), { status: 200, body });
});

testOnEachDriver('retries a failed connect on another server', async (t, io) => {
  const origin = await startOrigin(t, 'alive');
  const { port } = await startProxy(t, [`127.0.0.1:${await freePort()}`, origin.address], { io });
  for (let i = 0; i < 4; i++) {
    t.like(await send(port, { method: 'POST', body: 'once' }), { status: 200, body: 'alive' });
  }
});
