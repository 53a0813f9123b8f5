import test from 'ava';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';

const namesOf = ({ items }) => items.map(({ name }) => name);

test('of 10,000 clusters it gives the busiest, and finds the rest', async (t) => {
  t.timeout(120_000);
  const { address } = await startOrigin(t);
  const clusters = Array.from({ length: 10_000 }, (_, index) => ({
    name: `c${index}`,
    servers: [{ name: `Pod-${index}-x`, address }],
  }));
  const routes = clusters
    .slice(-100)
    .map(({ name }) => ({ name: `to-${name}`, match: { path: `/${name}` }, cluster: name }));
  const listeners = [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], routes }];
  const file = scratchFile(t, JSON.stringify({ listeners, clusters }), 'mesh.json');
  const { admin, portOf } = await startSidecar(t, ['--config', file]);
  const status = async (query) => JSON.parse((await admin(`/page/status?${query}`)).body);
  for (const path of ['/c9950', '/c9999', '/c9999']) await send(await portOf('in'), { path });

  const all = await status('');
  t.deepEqual(namesOf(all.clusters).slice(0, 2), ['c9999', 'c9950']);
  t.like(all, {
    clusters: { total: 10_000 },
    servers: { usable: 10_000, total: 10_000 },
    traffic: { streams: 3 },
    traces: null,
  });
  t.like(all.listeners.items[0].routes, { total: 100, items: [{ name: 'to-c9999' }] });
  t.true(JSON.stringify(all).length < 20_000);

  t.deepEqual(namesOf((await status('search=POD-4321-')).clusters), ['c4321']);
  const routed = await status('search=pod-9977-');
  t.deepEqual(namesOf(routed.listeners.items[0].routes), ['to-c9977']);
  t.deepEqual(namesOf((await status('search=to-c9960')).clusters), ['c9960']);
  t.is(namesOf((await status('keep=c5000/Pod-5000-x')).clusters)[0], 'c5000');
});

test('a server that is out is shown before the others of a big cluster', async (t) => {
  const servers = Array.from({ length: 40 }, (_, index) => ({
    name: `s${index}`,
    address: '127.0.0.1:1',
    state: index === 33 ? 'maint' : 'ready',
  }));
  const listeners = [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], default_cluster: 'app' }];
  const config = JSON.stringify({ listeners, clusters: [{ name: 'app', servers }] });
  const { admin } = await startSidecar(t, ['--config', scratchFile(t, config, 'mesh.json')]);
  const [cluster] = JSON.parse((await admin('/page/status')).body).clusters.items;
  t.like(cluster, {
    usable: 39,
    servers: { total: 40, items: [{ name: 's33', status: 'maint' }] },
  });
  t.is(cluster.servers.items.length, 12);
});
