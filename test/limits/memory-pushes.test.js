// Real processes under a memory limit, and pushes that would not fit.
import test from 'ava';
import { encodeMessage } from '#sidecar/model/wire.js';
import { typeUrl } from '#sidecar/model/resource.js';
import { times } from '#support/capped.js';
import { startPushed } from '#support/capped-control.js';
import { cluster } from '#support/envoy.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';

const LIMIT = ['--memory-limit', '160Mi'];

const PUSHES = [
  ['own clusters', typeUrl('cluster'), [], 95_000, (name) => encodeMessage('Cluster', { name })],
  [
    "Envoy's clusters",
    ENVOY_TYPES.clusters,
    ['--resources', 'envoy'],
    30_000,
    (name) => encodeEnvoy(ENVOY_TYPES.clusters, cluster(name, [1])),
  ],
];

for (const [what, type, flags, count, encode] of PUSHES) {
  test.serial(`refuses more of ${what} than would fit, and takes the next push`, async (t) => {
    const sidecar = await startPushed(t, type, [...LIMIT, ...flags], 120);
    const push = (names) => sidecar.push(names.map((name) => [name, encode(name)]));
    t.is(await push(['first']), '');
    t.regex(await push(times(count, (n) => `c${n}`)), /needs about \d+ MiB of memory/);
    t.is(await push(['second']), '');
    const config = JSON.stringify(await sidecar.config());
    t.true(config.includes('first') && config.includes('second'));
    t.false(config.includes('"c1"'));
  });
}

test.serial('does not decode a push that would not fit even so', async (t) => {
  const sidecar = await startPushed(t, typeUrl('listener'), LIMIT, 120);
  const route = encodeMessage('Listener', { routes: [{ match: { pathPrefix: '/' } }] });
  const routes = Buffer.alloc(2_000_000 * route.length, route);
  const bytes = Buffer.concat([encodeMessage('Listener', { name: 'big' }), routes]);
  t.regex(await sidecar.push([['big', bytes]]), /needs about \d+ MiB of memory/);
});
