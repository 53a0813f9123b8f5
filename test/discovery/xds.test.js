import { on } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import test from 'ava';
import { KIND_ORDER, KINDS, typeUrl } from '#sidecar/model/resource.js';
import { encodeMessage } from '#sidecar/model/wire.js';
import { startFollower } from '#support/control.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { startScriptedPlane } from '#support/scripted-plane.js';
import { until } from '#support/wire.js';

const server = (name, weight) => ({ name: `app/${name}`, address: '127.0.0.1:1', weight });

/** One stream as the control plane sees it. `push` gives the sidecar's answer. */
async function script(call, protocol) {
  const requests = on(call, 'data');
  const next = async () => (await requests.next()).value[0];
  const first = {};
  for (const kind of KIND_ORDER) first[kind] = await next();
  return {
    call,
    first,
    push(kind, version, specs, { removed = [], ttl, heartbeat } = {}) {
      const pack = (spec) => ({
        type_url: typeUrl(kind),
        value: encodeMessage(KINDS[kind].message, spec),
      });
      const wrap = (spec) => ({
        name: spec.name,
        version,
        ttl,
        resource: heartbeat ? null : pack(spec),
      });
      const resources = specs.map(protocol === 'delta' ? wrap : pack);
      const versions = { versionInfo: version, systemVersionInfo: version };
      call.write({
        typeUrl: typeUrl(kind),
        nonce: `n-${version}`,
        ...versions,
        resources,
        removedResources: removed,
      });
      return next();
    },
  };
}

const startPlane = (t, protocol) => startScriptedPlane(t, protocol, script);

async function start(t, protocol) {
  const clock = new ManualClock();
  const { address, accept } = await startPlane(t, protocol);
  const follower = await startFollower(t, address, { protocol, clock, labels: { zone: 'a' } });
  return { ...follower, clock, accept, stream: await accept() };
}

for (const protocol of ['delta', 'sotw']) {
  test(`each type has its own version and nonce, and a NACK has the cause and the last version (${protocol})`, async (t) => {
    const { stream, engine, source, names } = await start(t, protocol);
    t.like(stream.first.cluster.node, {
      id: 'one',
      metadata: { fields: { zone: { stringValue: 'a' } } },
    });
    t.like(await stream.push('cluster', 'c1', [{ name: 'app' }]), {
      responseNonce: 'n-c1',
      errorDetail: null,
    });
    await stream.push('server', 's1', [server('a', 5)]);
    const nack = await stream.push('server', 's2', [server('a', 70_000), server('b')]);
    t.like(nack, {
      typeUrl: typeUrl('server'),
      responseNonce: 'n-s2',
      errorDetail: {
        code: 3,
        message: 'servers[app/a].weight: must be a whole number from 0 to 65535, not 70000',
      },
    });
    t.is(nack.versionInfo, protocol === 'sotw' ? 's1' : undefined);
    t.deepEqual(names(), ['app', 'app/a', 'app/b']);
    t.is(engine.store.get('server', 'app/a').spec.weight, 5);
    t.like(source.versions, { cluster: 'c1', server: 's1' });
    await stream.push('server', 's3', [server('a', 6), server('b')]);
    t.deepEqual(source.rejections, []);
  });

  test(`an outage removes nothing, and a reconnect sends versions but no nonce (${protocol})`, async (t) => {
    const { stream, source, clock, accept, names } = await start(t, protocol);
    await stream.push('cluster', 'c1', [{ name: 'app' }]);
    stream.call.end();
    await until(() => !source.client.connected);
    clock.advance(3_600_000);
    const { cluster } = (await accept()).first;
    t.is(cluster.responseNonce, '');
    t.like(
      cluster,
      protocol === 'sotw' ? { versionInfo: 'c1' } : { initialResourceVersions: { app: 'c1' } },
    );
    t.deepEqual(names(), ['app']);
  });

  test(`a name given twice in one response is NACKed, and keeps its last copy (${protocol})`, async (t) => {
    const { stream, engine } = await start(t, protocol);
    await stream.push('server', '1', [server('a', 5)]);
    t.regex(
      (await stream.push('server', '2', [server('a', 6), server('a', 7)])).errorDetail.message,
      /given twice/,
    );
    t.is(engine.store.get('server', 'app/a').spec.weight, 5);
  });

  test(`absence deletes only in state of the world (${protocol})`, async (t) => {
    const { stream, names } = await start(t, protocol);
    await stream.push('cluster', '1', [{ name: 'a' }, { name: 'b' }, { name: 'c' }]);
    await stream.push('cluster', '2', [{ name: 'a' }], { removed: ['c'] });
    t.deepEqual(names(), protocol === 'sotw' ? ['a'] : ['a', 'b']);
  });

  test(`a cluster update keeps its servers, with no gap (${protocol})`, async (t) => {
    const { stream, portOf } = await start(t, protocol);
    await stream.push('cluster', '1', [{ name: 'app' }]);
    await stream.push('server', '1', [{ name: 'app/a', address: (await startOrigin(t)).address }]);
    await stream.push('listener', '1', [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' },
    ]);
    for (let retries = 0; retries < 10; retries++) {
      const [, answer] = await Promise.all([
        stream.push('cluster', `r${retries}`, [{ name: 'app', retry: { retries } }]),
        send(portOf('in')),
      ]);
      t.is(answer.status, 200);
    }
  });
}

test('a TTL expires, and a heartbeat renews it', async (t) => {
  const { stream, clock, engine, names } = await start(t, 'delta');
  const ttl = { seconds: 10 };
  const after = async (milliseconds) => (
    clock.advance(milliseconds),
    engine.store.inTurn(async () => names())
  );
  await stream.push('cluster', '1', [{ name: 'a' }, { name: 'b' }], { ttl });
  clock.advance(9000);
  await stream.push('cluster', '1', [{ name: 'a' }], { ttl, heartbeat: true });
  t.deepEqual(await after(9999), ['a']);
  t.deepEqual(await after(1), []);
});

test('what is not seen 15 s after subscribing on a live channel does not exist, and may still come', async (t) => {
  const { stream, clock, source, names } = await start(t, 'delta');
  await until(() => source.client.connected);
  clock.advance(14_999);
  t.is(source.servingFrom, 'nothing');
  clock.advance(1);
  t.is(source.servingFrom, 'control');
  await stream.push('cluster', '1', [{ name: 'late' }]);
  t.deepEqual(names(), ['late']);
});

test('reconnects back off with jitter, and a dead channel is never taken for an empty one', async (t) => {
  const clock = new ManualClock();
  const refuser = await listen(
    t,
    net.createServer((socket) => socket.destroy()),
  );
  const { source } = await startFollower(t, refuser.address, { clock });
  const waits = [];
  for (let failure = 0; failure < 9; failure++) {
    await until(() => clock.nextTime !== Infinity);
    waits.push(clock.nextTime - clock.now);
    clock.advance(waits.at(-1) + 0.001);
  }
  waits.forEach((wait, failure) => {
    const ceiling = Math.min(250 * 2 ** failure, 15_000);
    t.true(wait >= ceiling / 2 && wait <= ceiling, `wait ${failure} was ${wait}`);
  });
  t.is(new Set(waits).size, waits.length);
  t.is(source.servingFrom, 'nothing');
});

test('a dead stream is found by pings', async (t) => {
  const plane = await startPlane(t, 'delta');
  let cut;
  const relay = net.createServer((near) => {
    const far = net.connect(Number(plane.address.split(':')[1]), '127.0.0.1').on('error', () => {});
    near.pipe(far).pipe(near);
    t.teardown(() => far.destroy());
    cut = () => far.unpipe(near);
  });
  const { source } = await startFollower(t, (await listen(t, relay)).address, {
    pingInterval: 1000,
  });
  await (await plane.accept()).push('cluster', '1', [{ name: 'app' }]);
  cut();
  await (await plane.accept()).push('cluster', '2', []);
  t.true(source.client.connects >= 2);
});

test('a version that is sent again after each NACK is refused ever more slowly, and holds up nothing', async (t) => {
  const { stream, clock, source, names } = await start(t, 'sotw');
  await stream.push('cluster', 'c1', [{ name: 'app' }]);
  const resend = () => stream.push('server', 'bad', [server('a', 70_000)]);
  await resend();
  for (const hold of [100, 200, 400, 800, 1600, 3200, 5000, 5000]) {
    const { rejected } = source.client;
    const answer = resend();
    await until(() => source.client.rejected > rejected);
    clock.advance(hold - 1);
    const next = stream.push('cluster', `c${rejected}`, [{ name: 'app' }]);
    t.like(await answer, { typeUrl: typeUrl('cluster'), errorDetail: null });
    clock.advance(1);
    t.like(await next, { responseNonce: 'n-bad', errorDetail: { code: 3 } });
  }
  t.like(await stream.push('server', 'good', [server('a')]), { errorDetail: null });
  t.deepEqual(names(), ['app', 'app/a']);
});

test('a type that was applied in part claims no version on a new stream, or from a snapshot', async (t) => {
  const clock = new ManualClock();
  const { address, accept } = await startPlane(t, 'sotw');
  const options = { protocol: 'sotw', clock, stateDir: scratchFolder(t) };
  const { source } = await startFollower(t, address, options);
  const stream = await accept();
  await stream.push('cluster', 'c1', [{ name: 'app' }]);
  await stream.push('listener', 'l1', []);
  await stream.push('server', 's1', [server('a')]);
  await stream.push('server', 's2', [server('a', 70_000), server('b')]);
  stream.call.end();
  await until(() => !source.client.connected);
  clock.advance(1000);
  const claims = { cluster: { versionInfo: 'c1' }, server: { versionInfo: '' } };
  t.like((await accept()).first, claims);
  await source.close();
  await startFollower(t, address, options);
  t.like((await accept()).first, claims);
});

test('a control plane that wants fewer pings gets half as many on each new stream', async (t) => {
  const strict = http2.createServer().on('stream', (stream) => {
    stream.on('error', () => {}).resume();
    stream.respond({ ':status': 200, 'content-type': 'application/grpc' });
    const { session } = stream;
    session.on('error', () => {});
    session.once('ping', () =>
      session.goaway(http2.constants.NGHTTP2_ENHANCE_YOUR_CALM, 1, Buffer.from('too_many_pings')),
    );
  });
  const { messages } = await startFollower(t, (await listen(t, strict)).address, {
    pingInterval: 400,
  });
  await until(() => messages.some((text) => text.endsWith('fewer pings; now one in 1.6 s')));
  t.true(messages.some((text) => text.endsWith('now one in 0.8 s')));
});
