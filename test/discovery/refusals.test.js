// Of Pillion's own resources, only what has served is claimed or saved.
import net from 'node:net';
import test from 'ava';
import { KINDS, typeUrl } from '#sidecar/model/resource.js';
import { encodeMessage } from '#sidecar/model/wire.js';
import { startFollower } from '#support/control.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { startScriptedPlane } from '#support/scripted-plane.js';
import { until } from '#support/wire.js';

const listenerAt = (port, more) => ({
  name: 'in',
  binds: [{ address: `127.0.0.1:${port}` }],
  defaultCluster: 'app',
  ...more,
});

async function start(t, protocol) {
  const [stateDir, clock] = [scratchFolder(t), new ManualClock()];
  const plane = await startScriptedPlane(t, protocol);
  const follower = await startFollower(t, plane.address, { protocol, clock, stateDir });
  let stream = await plane.accept();
  const push = (kind, version, specs, removed) => {
    const encode = (spec) => ({ name: spec.name, value: encodeMessage(KINDS[kind].message, spec) });
    return stream.send(typeUrl(kind), version, specs.map(encode), removed);
  };
  const origin = await startOrigin(t);
  await push('cluster', '1', [{ name: 'app' }]);
  await push('server', '1', [{ name: 'app/a', address: origin.address }]);
  return {
    ...follower,
    clock,
    push,
    beat: (kind, version, name) => stream.send(typeUrl(kind), version, [{ name }]),
    /** The first request for a kind on a new stream. */
    async reconnect(kind) {
      stream.call.end();
      await until(() => !follower.source.client.connected);
      clock.advance(1000);
      stream = await plane.accept();
      return stream.first(typeUrl(kind));
    },
    /** Starts another from the snapshot, with no control plane. */
    async restart() {
      await follower.source.close();
      await follower.engine.close();
      return startFollower(t, `127.0.0.1:${await freePort()}`, { protocol, stateDir });
    },
  };
}

/** A listener is accepted, and its port is taken while it waits for a pattern set. */
async function refuseLate(t, { push }) {
  const port = await freePort();
  const spec = listenerAt(port, { httpRequest: ['deny if { path -f closed }'] });
  t.is(await push('listener', '1', [spec]), '');
  const { server } = await listen(t, net.createServer(), { host: '127.0.0.1', port });
  t.is(await push('patternSet', '1', [{ name: 'closed' }]), '');
  return { spec, server, port };
}

for (const protocol of ['delta', 'sotw']) {
  test(`a listener that cannot bind after its wait is refused until it can (${protocol})`, async (t) => {
    const sidecar = await start(t, protocol);
    const { source, push, reconnect, clock } = sidecar;
    const { spec, server, port } = await refuseLate(t, sidecar);
    t.regex(source.rejections.join(), /^listeners\[in\].*EADDRINUSE/);
    const claim =
      protocol === 'delta' ? { initialResourceVersions: { in: '' } } : { versionInfo: '' };
    t.like(await reconnect('listener'), claim);
    t.regex(await push('listener', '1', [spec]), /EADDRINUSE/);
    await new Promise((resolve) => server.close(resolve));
    await until(() => {
      clock.advance(1000);
      return source.rejections.length === 0;
    });
    t.is((await send(port)).status, 200);
    t.is(await push('listener', '1', [spec]), '');
  });

  test(`a listener that could not bind after its wait is not saved (${protocol})`, async (t) => {
    const sidecar = await start(t, protocol);
    await refuseLate(t, sidecar);
    const { source, names } = await sidecar.restart();
    t.deepEqual(source.rejections, []);
    t.deepEqual(names(), ['closed', 'app', 'app/a']);
  });

  test(`what only the last good copy of a refused listener names is saved with it (${protocol})`, async (t) => {
    const { push, restart } = await start(t, protocol);
    await push('patternSet', '1', [{ name: 'closed', entries: [{ key: '/closed' }] }]);
    await push('listener', '1', [listenerAt(0, { httpRequest: ['deny if { path -f closed }'] })]);
    t.not(await push('listener', '2', [listenerAt(0, { httpRequest: ['nonsense'] })]), '');
    t.is(await push('patternSet', '2', [], ['closed']), '');
    const { portOf, source } = await restart();
    t.is((await send(portOf('in'), { path: '/closed' })).status, 403);
    t.is(source.versions.patternSet, '');
  });
}

test('a heartbeat does not claim the version that was refused', async (t) => {
  const { push, beat, source } = await start(t, 'delta');
  t.not(await push('server', '2', [{ name: 'app/a', address: '127.0.0.1:1', weight: 70_000 }]), '');
  await beat('server', '2', 'app/a');
  t.is(source.versions.server, '1');
});

test('every refusal of a large response stands', async (t) => {
  const { push, source } = await start(t, 'delta');
  const servers = Array.from({ length: 150 }, (_, index) => ({ name: `app/s${index}` }));
  t.regex(await push('server', '2', servers), /and 50 more$/);
  t.is(source.rejections.length, 150);
});
