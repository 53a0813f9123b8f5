import { join } from 'node:path';
import test from 'ava';
import { atOnce } from '#sidecar/base/slices.js';
import { readResponse } from '#sidecar/model/ads-response.js';
import { encodeHeldVersions } from '#sidecar/model/ads-versions.js';
import { adsService } from '#sidecar/model/ads.js';
import { sameSpec } from '#sidecar/model/compare.js';
import { readSnapshot, writeSnapshot } from '#sidecar/state/snapshot.js';
import { scratchFile } from '#support/files.js';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const routes = times(1050, (index) => ({ match: { path: `/${index}` }, cluster: 'app' }));

test('reads a long response as it was written', (t) => {
  const resources = times(450, (index) => ({
    name: `né${index}`,
    version: String(index),
    resource: index % 3 === 0 ? null : { type_url: 'some', value: Buffer.from([index]) },
    ttl: index % 2 === 0 ? null : { seconds: index, nanos: 5 },
  }));
  const head = { typeUrl: 'some', nonce: '7', systemVersionInfo: 'v', removedResources: ['a'] };
  const bytes = adsService.delta.responseSerialize({ ...head, resources });
  const response = readResponse('delta', bytes);
  t.like(response, { typeUrl: 'some', nonce: '7', version: 'v' });
  t.deepEqual([...response.resources], resources);
  t.deepEqual([...response.removed], ['a']);
  t.throws(() => readResponse('delta', bytes.subarray(0, -1)), { message: /past the end/ });
});

test('tells a new stream every version that is held', (t) => {
  const held = times(450, (index) => ({ name: `app/s${index}`, version: `v${index}` }));
  const bytes = Buffer.concat(atOnce(encodeHeldVersions(held)));
  t.deepEqual(
    adsService.delta.requestDeserialize(bytes).initialResourceVersions,
    Object.fromEntries(held.map(({ name, version }) => [name, version])),
  );
});

test('saves a long listener among many servers', async (t) => {
  const entry = (kind, spec) => ({ kind, name: spec.name, version: '1', spec });
  const entries = [
    ...times(2000, (index) => entry('server', { name: `app/s${index}`, address: '127.0.0.1:1' })),
    entry('listener', { name: 'in', routes, defaultCluster: 'app' }),
  ];
  const ttls = { server: new Map([['app/s7', 5000]]) };
  const snapshot = { nodeId: 'one', savedAt: 1, versions: {}, entries, ttls };
  const file = join(scratchFile(t, ''), '../snapshot.jsonl');
  await writeSnapshot(file, snapshot);
  t.deepEqual(await readSnapshot(file), snapshot);
});

test('sees a change at the end of a long list', (t) => {
  const isSame = (other) => atOnce(sameSpec({ name: 'in', routes }, { name: 'in', ...other }));
  t.true(isSame({ routes: structuredClone(routes) }));
  t.false(isSame({ routes: routes.with(-1, { ...routes.at(-1), cluster: 'other' }) }));
  t.false(isSame({ routes: [...routes, routes[0]] }));
  t.false(isSame({ routes, id: 1 }));
});
