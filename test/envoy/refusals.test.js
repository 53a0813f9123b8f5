// A refused resource of Envoy's is refused each time, is never claimed, and is never saved.
import net from 'node:net';
import test from 'ava';
import fc from 'fast-check';
import protobuf from 'protobufjs/light.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { descriptor } from '#sidecar/model/generated/envoy.js';
import { startEngine } from '#support/engine.js';
import { ADS, assignment, cluster, listener, manager, tlsSocket } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startScriptedPlane } from '#support/scripted-plane.js';
import { until } from '#support/wire.js';

const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const TYPES = {
  cluster: 'envoy.config.cluster.v3.Cluster',
  endpoints: 'envoy.config.endpoint.v3.ClusterLoadAssignment',
  listener: 'envoy.config.listener.v3.Listener',
  routes: 'envoy.config.route.v3.RouteConfiguration',
  secret: 'envoy.extensions.transport_sockets.tls.v3.Secret',
};
const urlOf = (kind) => `type.googleapis.com/${TYPES[kind]}`;

function entryOf(kind, message) {
  const type = root.lookupType(TYPES[kind]);
  const value = type.encode(type.fromObject(message)).finish();
  return { name: message.name ?? message.cluster_name, value };
}

const ANY_PATH = { prefix: '/' };
const BAD_REGEX = { safe_regex: { regex: '/a(b' } };
const tableOf = (name, route) => ({
  name,
  virtual_hosts: [{ name: 'all', domains: ['*'], routes: [route] }],
});
const answering = (name, status, match = ANY_PATH) =>
  tableOf(name, { match, direct_response: { status } });
const inline = (port, table) => listener('in', port, manager({ route_config: table }));
const byRds = (port, routes, name = 'in') =>
  listener(name, port, manager({ rds: { route_config_name: routes, config_source: ADS } }));
const clusterOf = (ports, more) =>
  cluster('app', ports, { connect_timeout: { seconds: 5 }, ...more });
const toApp = (port) => inline(port, tableOf('r', { match: ANY_PATH, route: { cluster: 'app' } }));
const statusAt = async (port) => (await send(port, { agent: false })).status;

async function follow(t, address, protocol, stateDir) {
  const clock = new ManualClock();
  const started = await startEngine(t, { clock });
  const options = { address, protocol, nodeId: 'one', stateDir };
  const source = new EnvoySource(started.engine, undefined, options);
  t.teardown(() => source.close());
  await source.start();
  return { ...started, source, clock };
}

async function start(t, protocol) {
  const stateDir = scratchFolder(t);
  const plane = await startScriptedPlane(t, protocol);
  const follower = await follow(t, plane.address, protocol, stateDir);
  let stream = await plane.accept();
  const push = (kind, version, ...messages) =>
    stream.send(
      urlOf(kind),
      version,
      messages.map((one) => entryOf(kind, one)),
    );
  await push('cluster', '0');
  return {
    ...follower,
    push,
    port: await freePort(),
    beat: (kind, version, name) => stream.send(urlOf(kind), version, [{ name }]),
    /** The versions of a kind that a new stream starts from. */
    async claims(kind) {
      stream.call.end();
      await until(() => !follower.source.client.connected);
      follower.clock.advance(1000);
      stream = await plane.accept();
      const { versionInfo, initialResourceVersions } = await stream.first(urlOf(kind));
      return protocol === 'delta'
        ? Object.values(initialResourceVersions)
        : [versionInfo].filter(Boolean);
    },
    /** Starts another from the snapshot, with no control plane. */
    async restart() {
      await follower.source.close();
      await follower.engine.close();
      const next = await follow(t, `127.0.0.1:${await freePort()}`, protocol, stateDir);
      t.deepEqual(next.source.rejections, []);
      return next;
    },
  };
}

for (const protocol of ['delta', 'sotw']) {
  const LAST_GOOD = protocol === 'delta' ? ['1'] : [];

  test(`a listener that does not compile stays refused (${protocol})`, async (t) => {
    const { push, port, claims, restart } = await start(t, protocol);
    t.is(await push('listener', '1', inline(port, answering('r', 201))), '');
    for (let i = 0; i < 2; i++) {
      const bad = inline(port, answering('r', 202, BAD_REGEX));
      t.regex(await push('listener', `bad${i}`, bad), /^listener\[in\]: .*path_regex/);
    }
    t.deepEqual(await claims('listener'), LAST_GOOD);
    t.is(await statusAt(port), 201);
    await restart();
    t.is(await statusAt(port), 201);
  });

  test(`of two route tables in one response, only the bad one is refused (${protocol})`, async (t) => {
    const { push, port, restart } = await start(t, protocol);
    const other = await freePort();
    await push('listener', '1', byRds(port, 'a'), byRds(other, 'b', 'other'));
    await push('routes', '1', answering('a', 201), answering('b', 201));
    for (const version of ['2', '3']) {
      const tables = [answering('a', 202, BAD_REGEX), answering('b', 202)];
      t.regex(await push('routes', version, ...tables), /^routes\[a\]: [^\n]*$/);
    }
    await restart();
    t.deepEqual([await statusAt(port), await statusAt(other)], [201, 202]);
  });

  for (const [form, moved] of [
    ['has its routes', (port) => inline(port, answering('r', 202))],
    ['would wait for its routes', (port) => byRds(port, 'new')],
  ]) {
    test(`a listener that ${form} is refused while its port is taken (${protocol})`, async (t) => {
      const { push, port, claims, restart } = await start(t, protocol);
      const taken = await listen(t, net.createServer());
      await push('listener', '1', byRds(port, 'a'));
      await push('routes', '1', answering('a', 201));
      for (const version of ['2', '3'])
        t.regex(await push('listener', version, moved(taken.port)), /EADDRINUSE/);
      t.deepEqual(await claims('listener'), LAST_GOOD);
      t.is(await statusAt(port), 201);
      await restart();
      t.is(await statusAt(port), 201);
    });
  }

  test(`a refused listener is accepted once its port is free (${protocol})`, async (t) => {
    const { push, source } = await start(t, protocol);
    const { server, port } = await listen(t, net.createServer());
    const wanted = inline(port, answering('r', 201));
    t.regex(await push('listener', '1', wanted), /EADDRINUSE/);
    await new Promise((resolve) => server.close(resolve));
    t.is(await push('listener', '2', wanted), '');
    t.is(await statusAt(port), 201);
    t.deepEqual(source.rejections, []);
  });

  test(`a listener whose port is taken while it waits for routes is taken back (${protocol})`, async (t) => {
    const { push, port, source, claims, restart } = await start(t, protocol);
    await push('listener', '1', byRds(port, 'a'));
    await push('routes', '1', answering('a', 201));
    const next = await freePort();
    t.is(await push('listener', '2', byRds(next, 'b')), '');
    await listen(t, net.createServer(), { host: '127.0.0.1', port: next });
    t.is(await push('routes', '2', answering('b', 202)), '');
    t.regex(source.rejections.join(), /^listener\[in\]: .*EADDRINUSE/);
    t.deepEqual(await claims('listener'), LAST_GOOD);
    t.is(await statusAt(port), 201);
    await restart();
    t.is(await statusAt(port), 201);
  });

  test(`a listener whose port is taken while it waits for a cluster is taken back (${protocol})`, async (t) => {
    const { push, port, source, clock, claims } = await start(t, protocol);
    await push('listener', '1', inline(port, answering('r', 201)));
    const next = await freePort();
    t.is(await push('listener', '2', byRds(next, 'r')), '');
    const table = tableOf('r', { match: ANY_PATH, route: { cluster: 'app' } });
    t.is(await push('routes', '1', table), '');
    await listen(t, net.createServer(), { host: '127.0.0.1', port: next });
    t.is(await push('cluster', '1', clusterOf([1])), '');
    clock.advance(1000);
    t.regex(source.rejections.join(), /^listener\[in\]: .*EADDRINUSE/);
    t.deepEqual(await claims('listener'), LAST_GOOD);
    t.is(await statusAt(port), 201);
  });

  test(`a listener that waits is saved as the copy that serves (${protocol})`, async (t) => {
    const { push, port, restart } = await start(t, protocol);
    await push('listener', '1', byRds(port, 'a'));
    await push('routes', '1', answering('a', 201));
    t.is(await push('listener', '2', byRds(port, 'never')), '');
    await restart();
    t.is(await statusAt(port), 201);
  });

  test(`refused endpoints leave every server as it was (${protocol})`, async (t) => {
    const { push, port, engine, restart } = await start(t, protocol);
    const origin = await startOrigin(t);
    const eds = {
      type: 'EDS',
      load_assignment: undefined,
      eds_cluster_config: { eds_config: ADS },
    };
    await push('cluster', '1', clusterOf([], eds));
    await push('endpoints', '1', assignment('app', [origin.port]));
    await push('listener', '1', toApp(port));
    const servers = () => [...engine.clusters.live('app').servers.values()];
    const [before] = servers();
    for (const version of ['2', '3'])
      t.regex(await push('endpoints', version, assignment('app', [1, 70_000])), /70000/);
    t.is(servers().length, 1);
    t.is(servers()[0], before);
    await restart();
    t.is(await statusAt(port), 200);
  });

  test(`a secret that cannot be used stays refused (${protocol})`, async (t) => {
    const { push, port, claims, restart } = await start(t, protocol);
    const authority = await Authority.create('ca');
    const { certificateChain, privateKey } = await authority.issue({ name: 'a' });
    const secretOf = (key) => ({
      name: 'own',
      tls_certificate: {
        certificate_chain: { inline_string: certificateChain },
        private_key: { inline_string: key },
      },
    });
    const secure = inline(port, answering('r', 201));
    secure.filter_chains[0].transport_socket = tlsSocket('Downstream', {
      common_tls_context: {
        tls_certificate_sds_secret_configs: [{ name: 'own', sds_config: ADS }],
      },
    });
    t.is(await push('listener', '1', secure), '');
    t.is(await push('secret', '1', secretOf(privateKey)), '');
    for (const version of ['2', '3'])
      t.regex(await push('secret', version, secretOf('no key')), /^secret\[own\]/);
    t.deepEqual(await claims('secret'), LAST_GOOD);
    const { engine } = await restart();
    t.true(engine.listeners.serving.has('in'));
  });

  test(`neither copy of a name that is given twice is taken (${protocol})`, async (t) => {
    const { push, port } = await start(t, protocol);
    await push('listener', '1', inline(port, answering('r', 201)));
    const twins = [202, 203].map((status) => inline(port, answering('r', status)));
    t.regex(await push('listener', '2', ...twins), /given twice/);
    t.is(await statusAt(port), 201);
  });
}

test('a heartbeat does not end a refusal', async (t) => {
  const { push, beat, port, source } = await start(t, 'delta');
  await push('listener', '1', inline(port, answering('r', 201)));
  await push('listener', '2', inline(port, answering('r', 202, BAD_REGEX)));
  await beat('listener', '2', 'in');
  t.is(source.rejections.length, 1);
  t.is(source.versions.listener, '1');
});

const TABLE = fc.record({ status: fc.integer({ min: 200, max: 203 }), bad: fc.nat(3) });
const LISTENER = fc.record({ port: fc.nat(3), rds: fc.constantFrom('a', 'b', null), table: TABLE });
const STEP = fc.oneof(
  fc.record({ listeners: fc.array(LISTENER, { minLength: 1, maxLength: 2 }) }),
  fc.record({ tables: fc.tuple(TABLE, TABLE) }),
);

test('after any pushes, a start from the snapshot refuses nothing, and serves the same', async (t) => {
  const taken = await startOrigin(t);
  const tableFrom = (name, { status, bad }) =>
    answering(name, status, bad === 0 ? BAD_REGEX : ANY_PATH);
  const runs = fc.sample(fc.array(STEP, { minLength: 6, maxLength: 10 }), { seed: 4, numRuns: 20 });
  for (const steps of runs) {
    const { push, restart } = await start(t, 'sotw');
    const ports = [await freePort(), await freePort(), await freePort(), taken.port];
    const listenerFrom = ({ port, rds, table }, index) => ({
      ...(rds ? byRds(ports[port], rds) : inline(ports[port], tableFrom('r', table))),
      name: `l${index}`,
    });
    await push('listener', 'first', byRds(ports[0], 'a', 'l0'));
    await push('routes', 'first', answering('a', 200));
    for (const [index, { listeners, tables }] of steps.entries()) {
      if (listeners) await push('listener', `${index}`, ...listeners.map(listenerFrom));
      else await push('routes', `${index}`, tableFrom('a', tables[0]), tableFrom('b', tables[1]));
    }
    const statuses = () => Promise.all(ports.map((port) => statusAt(port).catch(() => 0)));
    const before = await statuses();
    const next = await restart();
    t.deepEqual(await statuses(), before, JSON.stringify(steps));
    await next.engine.close();
  }
});
