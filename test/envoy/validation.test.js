// What Envoy rejects is refused, each fault by its field. The generated differential compares the verdicts.
import { join } from 'node:path';
import test from 'ava';
import { parseBootstrap } from '#sidecar/envoy/config/bootstrap.js';
import { ENVOY_SNAPSHOT } from '#sidecar/envoy/xds/snapshot.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { startEngine } from '#support/engine.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';
import { cluster, httpFilter, listener, manager, typed } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { send } from '#support/origin.js';
import { startScriptedPlane } from '#support/scripted-plane.js';

function serving(route, fields) {
  const routes = [{ match: { prefix: '/' }, ...route }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  return listener('in', 0, manager({ route_config, ...fields }));
}

const answering = (status, fields) => serving({ direct_response: { status } }, fields);
const bytesOf = (message) => encodeEnvoy(ENVOY_TYPES.listeners, message);

const ZSTD = typed('compression.zstd.compressor.v3.Zstd', { dictionary: { inline_string: 'a' } });
const compressor_library = { name: 'zstd', typed_config: ZSTD };
const OTHER_IDS = { typed_config: httpFilter('cors', 'Cors').typed_config };

/** These show only when a resource is translated. */
const UNSUPPORTED = [
  [
    'typed_config.dictionary: is not supported',
    answering(200, { filters: [httpFilter('compressor', 'Compressor', { compressor_library })] }),
  ],
  ['request_id_extension.typed_config: ', answering(200, { request_id_extension: OTHER_IDS })],
];

const FAULTS = [
  ['stat_prefix: is required', answering(200, { stat_prefix: '' })],
  ['direct_response.status: must be less than 600, and is 600', answering(600)],
  ['routes[0].route: needs one of cluster, ', serving({ route: {} })],
  ['via: must have no line break', answering(200, { via: 'a\nb' })],
  [
    'http_filters[0]: the last filter must be the router',
    answering(200, { http_filters: [httpFilter('cors', 'Cors')] }),
  ],
];

test('a bootstrap is refused at the field that breaks a rule', (t) => {
  const problemOf = (static_resources) =>
    t.throws(() => parseBootstrap(JSON.stringify({ static_resources }), 'envoy.json')).message;
  for (const [problem, one] of FAULTS)
    t.true(problemOf({ listeners: [one] }).includes(problem), problem);
  t.regex(
    problemOf({ clusters: [cluster('app', [1], { connect_timeout: '0s' })] }),
    /^envoy\.json:1:\d+ {2}static_resources\.clusters\[0]\.connect_timeout: must be more than 0s/,
  );
});

test('a snapshot opens whole though it breaks a rule, and a push that does is refused', async (t) => {
  const stateDir = scratchFolder(t);
  const bytes = bytesOf(answering(201, { stat_prefix: '' }));
  const entries = [{ kind: 'listener', name: 'in', version: '1', bytes }];
  const snapshot = { nodeId: 'one', savedAt: Date.now(), entries };
  await ENVOY_SNAPSHOT.write(join(stateDir, ENVOY_SNAPSHOT.name), snapshot);
  const { address, accept } = await startScriptedPlane(t, 'delta');
  const { engine, portOf } = await startEngine(t);
  const options = { address, protocol: 'delta', nodeId: 'one', stateDir };
  const source = new EnvoySource(engine, undefined, options);
  await source.start();
  t.is((await send(portOf('in'))).status, 201);

  const stream = await accept();
  const push = (message) =>
    stream.send(ENVOY_TYPES.listeners, '2', [{ name: 'in', value: bytesOf(message) }]);
  for (const [problem, one] of [...FAULTS, ...UNSUPPORTED])
    t.true((await push(one)).includes(problem), problem);
  await stream.send(ENVOY_TYPES.clusters, '1', []);
  t.regex(await push(serving({ route: { cluster: 'typo' } })), /there is no cluster "typo"/);
  t.is((await send(portOf('in'))).status, 201);
  await source.close();
});

test('a snapshot opens whole though a field that the first release did not read is refused', async (t) => {
  const stateDir = scratchFolder(t);
  const http_health_check = { path: '/', codec_client_type: 'HTTP3' };
  const health_checks = [{ timeout: '1s', interval: '1s', http_health_check }];
  const app = encodeEnvoy(ENVOY_TYPES.clusters, cluster('app', [], { health_checks }));
  const entries = [{ kind: 'cluster', name: 'app', version: '1', bytes: app }];
  const bytes = bytesOf(answering(200, { request_id_extension: OTHER_IDS }));
  entries.push({ kind: 'listener', name: 'in', version: '1', bytes });
  const snapshot = { nodeId: 'one', savedAt: Date.now(), entries };
  await ENVOY_SNAPSHOT.write(join(stateDir, ENVOY_SNAPSHOT.name), snapshot);
  const { address } = await startScriptedPlane(t, 'delta');
  const { engine, messages } = await startEngine(t);
  const options = { address, protocol: 'delta', nodeId: 'one', stateDir };
  const source = new EnvoySource(engine, undefined, options);
  await source.start();
  t.deepEqual(source.rejections, []);
  t.regex(messages.join('\n'), /without effect here: codec_client_type in the snapshot/);
  t.regex(messages.join('\n'), /without effect here: request_id_extension in the snapshot/);
  await source.close();
});
