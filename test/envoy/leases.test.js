// Envoy's resources that come with a TTL.
import test from 'ava';
import { startUnderAgent } from '#support/envoy-plane.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';
import { cluster } from '#support/envoy.js';
import { ManualClock } from '#support/manual-clock.js';
import { until } from '#support/wire.js';

test('a cluster goes when its TTL runs out, and a heartbeat puts that off', async (t) => {
  const clock = new ManualClock();
  const { engine, source, stream } = await startUnderAgent(t, { clock });
  const typeUrl = ENVOY_TYPES.clusters;
  const lease = async (...resources) => {
    const { accepted } = source.client;
    stream.call.write({ typeUrl, nonce: String(accepted), resources });
    await until(() => source.client.accepted > accepted);
  };
  const entryOf = (name) => ({
    name,
    ttl: { seconds: 10 },
    resource: { type_url: typeUrl, value: encodeEnvoy(typeUrl, cluster(name, [1])) },
  });
  const has = (name) => engine.store.get('cluster', name) !== undefined;
  await stream.first(typeUrl);
  await lease(entryOf('kept'), entryOf('lapsed'));
  clock.advance(6000);
  await lease({ name: 'kept', ttl: { seconds: 10 } });
  t.true(has('lapsed'));
  clock.advance(6000);
  await until(() => !has('lapsed'));
  t.true(has('kept'));
  clock.advance(6000);
  await until(() => !has('kept'));
});

test('over delta, the last good copy does not take on the TTL of a version that is refused', async (t) => {
  const clock = new ManualClock();
  const { engine, source, stream } = await startUnderAgent(t, { clock });
  const typeUrl = ENVOY_TYPES.clusters;
  const entryOf = (name, fields, ttl) => ({
    name,
    ttl,
    resource: {
      type_url: typeUrl,
      value: encodeEnvoy(typeUrl, { ...cluster(name, [1]), ...fields }),
    },
  });
  const has = (name) => engine.store.get('cluster', name) !== undefined;
  const ttl = { seconds: 10 };
  await stream.first(typeUrl);
  const { accepted } = source.client;
  stream.call.write({ typeUrl, nonce: '1', resources: [entryOf('kept')] });
  await until(() => source.client.accepted > accepted);
  const refused = entryOf('kept', { lb_policy: 'CLUSTER_PROVIDED' }, ttl);
  stream.call.write({ typeUrl, nonce: '2', resources: [refused, entryOf('lapsed', {}, ttl)] });
  await until(() => has('lapsed'));
  clock.advance(11_000);
  await until(() => !has('lapsed'));
  t.true(has('kept'));
});
