// A control plane moves traffic from one cluster to another and deletes the first, while requests wait.
import { writeFileSync } from 'node:fs';
import test from 'ava';
import protobuf from 'protobufjs/light.js';
import { CLUSTER_GRACE } from '#sidecar/envoy/config/translator.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { descriptor } from '#sidecar/model/generated/envoy.js';
import { startFollower, startStub } from '#support/control.js';
import { startEngine } from '#support/engine.js';
import { ADS, assignment, httpFilter, listener, manager } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { startHeldOrigins } from '#support/held-origins.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startScriptedPlane } from '#support/scripted-plane.js';
import { until } from '#support/wire.js';

const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const TYPES = {
  cluster: 'envoy.config.cluster.v3.Cluster',
  endpoints: 'envoy.config.endpoint.v3.ClusterLoadAssignment',
  listener: 'envoy.config.listener.v3.Listener',
  routes: 'envoy.config.route.v3.RouteConfiguration',
};
const DELAY = httpFilter('fault', 'HTTPFault', {
  delay: { fixed_delay: { seconds: 10 }, percentage: { numerator: 100 } },
  headers: [{ name: 'x-delay', present_match: true }],
});

/** Gives a function that pushes one resource in the place of those of its kind. */
async function followEnvoyPlane(t, engine, protocol) {
  const plane = await startScriptedPlane(t, protocol);
  const options = { address: plane.address, protocol, nodeId: 'one' };
  const source = new EnvoySource(engine, undefined, options);
  t.teardown(() => source.close());
  await source.start();
  const stream = await plane.accept();
  let version = 0;
  return async (kind, message, removed) => {
    const type = root.lookupType(TYPES[kind]);
    const value = type.encode(type.fromObject(message)).finish();
    const entries = [{ name: message.name ?? message.cluster_name, value }];
    t.is(
      await stream.send(`type.googleapis.com/${TYPES[kind]}`, `${++version}`, entries, removed),
      '',
    );
  };
}

function envoyResources(name, port) {
  const routes = [{ match: { prefix: '/' }, route: { cluster: name } }];
  return {
    cluster: {
      name,
      type: 'EDS',
      connect_timeout: { seconds: 60 },
      eds_cluster_config: { eds_config: ADS },
      circuit_breakers: { thresholds: [{ max_connections: { value: 1 } }] },
    },
    endpoints: assignment(name, [port]),
    routes: { name: 'r', virtual_hosts: [{ name: 'all', domains: ['*'], routes }] },
  };
}

for (const protocol of ['delta', 'sotw']) {
  for (const order of [
    ['cluster', 'endpoints', 'routes'],
    ['cluster', 'routes', 'endpoints'],
    ['routes', 'cluster', 'endpoints'],
  ]) {
    test(`Envoy's ${order.join(', ')} fail no queued or paused request (${protocol})`, async (t) => {
      const origins = await startHeldOrigins(t);
      const clock = new ManualClock();
      const { engine } = await startEngine(t, { clock });
      const push = await followEnvoyPlane(t, engine, protocol);
      const blue = envoyResources('blue', origins.policy.port);
      const green = envoyResources('green', (await startOrigin(t, 'green')).port);
      const port = await freePort();
      const rds = { route_config_name: 'r', config_source: ADS };
      await push('cluster', blue.cluster);
      await push('endpoints', blue.endpoints);
      await push('listener', listener('in', port, manager({ filters: [DELAY], rds })));
      await push('routes', blue.routes);
      const { shared } = engine;
      await until(() => shared.listeners.has('in'));

      const before = shared.streams;
      const answers = [{}, {}, {}, { 'x-delay': '1' }].map((headers) =>
        send(port, { path: '/paused', headers }),
      );
      await until(() => shared.streams === before + 4 && origins.held.length === 1);
      t.is(shared.clusters.get('blue').queued, 2);
      for (const kind of order) await push(kind, green[kind], kind === 'routes' ? [] : ['blue']);
      clock.advance(CLUSTER_GRACE);
      await until(() => !shared.clusters.has('blue'));
      t.is((await send(port)).body, 'green');
      origins.letGo();
      clock.advance(10_000 - CLUSTER_GRACE);
      t.deepEqual(
        (await Promise.all(answers)).map(({ body }) => body),
        Array(4).fill('ok'),
      );
    });
  }

  test(`the control stub's switch fails no paused request (${protocol})`, async (t) => {
    const origins = await startHeldOrigins(t);
    const textOf = async (name) => {
      const { address } = await startOrigin(t, name);
      const policy = `${name}-policy`;
      const filters = [{ external_authorization: { cluster: policy, timeout: '1h' } }];
      return JSON.stringify({
        clusters: [
          { name, servers: [{ name: 's', address }] },
          { name: policy, servers: [{ name: 's', address: origins.policy.address }] },
        ],
        listeners: [
          { name: 'in', binds: [{ address: '127.0.0.1:0' }], default_cluster: name, filters },
        ],
      });
    };
    const file = scratchFile(t, await textOf('blue'), 'mesh.json');
    const stub = await startStub(t, { config: [file] });
    const { engine, portOf } = await startFollower(t, stub.address, { protocol });
    await until(() => engine.shared.listeners.has('in'));
    const paused = send(portOf('in'), { path: '/paused' });
    await until(() => origins.held.length === 1);
    writeFileSync(file, await textOf('green'));
    await until(() => !engine.shared.clusters.has('blue'));
    t.is((await send(portOf('in'))).body, 'green');
    origins.letGo();
    t.is((await paused).body, 'blue');
  });
}
