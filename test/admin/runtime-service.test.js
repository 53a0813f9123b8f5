import grpc from '@grpc/grpc-js';
import test from 'ava';
import { startRuntimeService } from '#sidecar/admin/runtime-service.js';
import { callOnce } from '#sidecar/model/rpc.js';
import { startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

async function start(t) {
  const proxy = await startProxy(t, [(await startOrigin(t, 'a')).address]);
  const service = await startRuntimeService(proxy.engine, '127.0.0.1:0');
  t.teardown(() => service.close());
  return {
    ...proxy,
    call: (method, request) => callOnce(service.address, `RuntimeService/${method}`, request),
  };
}

test('adds, reweights, drains and deletes servers', async (t) => {
  const { call, port } = await start(t);
  const fourAnswers = async () =>
    (await Promise.all([0, 1, 2, 3].map(() => send(port))))
      .map(({ body }) => body)
      .sort()
      .join('');
  await call('AddServer', {
    server: { name: 'app/b', address: (await startOrigin(t, 'b')).address },
  });
  t.is(await fourAnswers(), 'aabb');
  await call('SetServerWeight', { name: 'app/b', weight: 3 });
  t.is(await fourAnswers(), 'abbb');
  await call('SetServerState', { name: 'app/b', state: 'drain' });
  t.is(await fourAnswers(), 'aaaa');
  t.like((await call('ListServers', { cluster: 'app' })).servers, [
    { source: 'control', server: { name: 'app/s0', weight: 1, state: 'ready' } },
    {
      source: 'runtime',
      server: { name: 'app/b', weight: 3, state: 'drain' },
      activeStreams: undefined,
    },
  ]);
  await call('SetServerState', { name: 'app/b', state: 'ready' });
  await call('DeleteServer', { name: 'app/s0' });
  t.is(await fourAnswers(), 'bbbb');
});

test('a bad call gets the fitting status', async (t) => {
  const { call, engine } = await start(t);
  for (const [method, request, status] of [
    ['AddServer', { server: { name: 'app/s0', address: 'a:1' } }, 'ALREADY_EXISTS'],
    ['AddServer', { server: { name: 'nope/a', address: 'a:1' } }, 'NOT_FOUND'],
    ['AddServer', { server: { name: 'app/b', address: 'a' } }, 'INVALID_ARGUMENT'],
    ['AddServer', {}, 'INVALID_ARGUMENT'],
    ['DeleteServer', { name: 'app/b' }, 'NOT_FOUND'],
    ['SetServerWeight', { name: 'app/s0' }, 'INVALID_ARGUMENT'],
  ]) {
    await t.throwsAsync(call(method, request), { code: grpc.status[status] });
  }
  await t.throwsAsync(startRuntimeService(engine, ':0'), { message: /needs loopback/ });
});
