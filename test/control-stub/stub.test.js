import { on } from 'node:events';
import { writeFileSync } from 'node:fs';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import { adsService } from '#sidecar/model/ads.js';
import { typeUrl } from '#sidecar/model/resource.js';
import { callOnce } from '#sidecar/model/rpc.js';
import { peekName } from '#sidecar/model/wire.js';
import { startFollower, startStub } from '#support/control.js';
import { scratchFile } from '#support/files.js';
import { until } from '#support/wire.js';

const cluster = (retries) => `clusters: [{ name: app, retry: { retries: ${retries} } }]\n`;
const retriesOf = ({ engine }) => engine.clusters.live('app')?.settings.retry.retries;

/** A bare client. `next` gives a response's type, its names, and the names that it removes. */
function openStream(t, stub, protocol) {
  const client = new grpc.Client(stub.address, grpc.credentials.createInsecure());
  const { path, requestSerialize, responseDeserialize } = adsService[protocol];
  const call = client
    .makeBidiStreamRequest(path, requestSerialize, responseDeserialize)
    .on('error', () => {});
  const responses = on(call, 'data');
  t.teardown(() => (call.cancel(), client.close()));
  return {
    ask: (kind, fields) => call.write({ node: { id: 'bare' }, typeUrl: typeUrl(kind), ...fields }),
    async next() {
      const { typeUrl: type, resources, removedResources = [] } = (await responses.next()).value[0];
      const names = resources.map((one) => one.name ?? peekName(one.value));
      return [type.split('.').at(-1), ...names, ...removedResources.map((name) => `-${name}`)].join(
        ' ',
      );
    },
  };
}

test('a node id beats labels, which beat no selector', async (t) => {
  const yaml = [
    `selector: { node_ids: [vip] }\n${cluster(3)}`,
    `selector: { labels: { zone: a } }\n${cluster(2)}`,
    cluster(1),
  ];
  const stub = await startStub(t, { config: [scratchFile(t, yaml.join('---\n'))] });
  const nodes = [
    { labels: { zone: 'b' } },
    { labels: { zone: 'a' } },
    { nodeId: 'vip', labels: { zone: 'a' } },
  ];
  const followers = await Promise.all(nodes.map((node) => startFollower(t, stub.address, node)));
  await stub.whenSettled(3);
  t.deepEqual(followers.map(retriesOf), [1, 2, 3]);
});

test('Apply and Delete stand until the file changes that resource, and a bad file changes nothing', async (t) => {
  const file = scratchFile(t, cluster(1));
  const stub = await startStub(t, { config: [file] });
  const follower = await startFollower(t, stub.address);
  const call = (method, request) => callOnce(stub.address, `ControlService/${method}`, request);
  await call('Apply', { clusters: [{ name: 'app', retry: { retries: 7 } }] });
  writeFileSync(file, 'clusters: [');
  await until(() => stub.status().problems.length > 0);
  await stub.whenSettled();
  t.is(retriesOf(follower), 7);
  await t.throwsAsync(call('Delete', { kind: 'cluster', names: ['app', 'nope'] }), {
    code: grpc.status.NOT_FOUND,
  });
  await call('Delete', { kind: 'cluster', names: ['app'] });
  await stub.whenSettled();
  t.is(retriesOf(follower), undefined);
  writeFileSync(file, cluster(2));
  await until(() => retriesOf(follower) === 2);
});

for (const protocol of ['delta', 'sotw']) {
  test(`a NACK stays in the status until that resource is accepted (${protocol})`, async (t) => {
    const stub = await startStub(t);
    await startFollower(t, stub.address, { protocol });
    const rejectionsAfter = async (...clusters) => {
      stub.apply({ clusters });
      await stub.whenSettled();
      return stub.status().sidecars[0].kinds.find(({ kind }) => kind === 'cluster').rejections;
    };
    const refusal = ['clusters[bad].retry.retries: must be a whole number from 0 to 100, not 101'];
    t.deepEqual(
      await rejectionsAfter({ name: 'bad', retry: { retries: 101 } }, { name: 'good' }),
      refusal,
    );
    t.deepEqual(await rejectionsAfter({ name: 'other' }), refusal);
    t.deepEqual(await rejectionsAfter({ name: 'bad' }), []);
  });
}

test('a move goes out as make before break, and only what changed is sent', async (t) => {
  const yaml = (name) => `listeners: [{ name: in, default_cluster: ${name} }]
clusters: [{ name: same }, { name: ${name}, servers: [{ name: a }] }]`;
  const file = scratchFile(t, yaml('old'));
  const stream = openStream(t, await startStub(t, { config: [file] }), 'delta');
  for (const kind of ['listener', 'server', 'cluster']) await (stream.ask(kind), stream.next());
  writeFileSync(file, yaml('new'));
  for (const expected of ['Cluster new', 'Server new/a', 'Listener in'])
    t.is(await stream.next(), expected);
  stream.ask('listener', { responseNonce: '2' });
  for (const expected of ['Server -old/a', 'Cluster -old']) t.is(await stream.next(), expected);
});

test('an empty list of names is a wildcard only until a name was sent', async (t) => {
  const stub = await startStub(t);
  stub.apply({ clusters: [{ name: 'a' }, { name: 'b' }] });
  const stream = openStream(t, stub, 'sotw');
  for (const [resourceNames, expected] of [
    [[], 'Cluster a b'],
    [['b'], 'Cluster b'],
    [[], 'Cluster'],
    [['*'], 'Cluster a b'],
  ]) {
    stream.ask('cluster', { resourceNames });
    t.is((await stream.next()).split(' ').sort().join(' '), expected);
  }
});

test('a sidecar that does not answer gets the newest state later, not every step', async (t) => {
  const stub = await startStub(t);
  const stream = openStream(t, stub, 'delta');
  stream.ask('cluster', { initialResourceVersions: { gone: '1' } });
  t.is(await stream.next(), 'Cluster -gone');
  for (let n = 0; n < 6; n++) stub.apply({ clusters: [{ name: `c${n}` }] });
  stub.delete({ kind: 'cluster', names: ['c4'] });
  stream.ask('cluster', { responseNonce: '4' });
  for (const expected of ['c0', 'c1', 'c2', 'c3 c5'])
    t.is(await stream.next(), `Cluster ${expected}`);
});

test('a cluster is not withdrawn from under a listener whose update was refused', async (t) => {
  const stub = await startStub(t);
  const listener = (address, defaultCluster) => [
    { name: 'in', binds: [{ address }], defaultCluster },
  ];
  const cluster = (name) => ({
    clusters: [{ name }],
    servers: [{ name: `${name}/a`, address: '127.0.0.1:1' }],
  });
  stub.apply({ ...cluster('old'), listeners: listener('127.0.0.1:0', 'old') });
  const { names } = await startFollower(t, stub.address);
  await stub.whenSettled();
  stub.apply({ ...cluster('new'), listeners: listener('typo', 'new') });
  stub.delete({ kind: 'cluster', names: ['old'] });
  stub.delete({ kind: 'server', names: ['old/a'] });
  await until(
    () =>
      stub.status().sidecars[0].kinds.find(({ kind }) => kind === 'listener').rejections.length > 0,
  );
  stub.apply({ clusters: [{ name: 'marker' }] });
  await until(() => names().includes('marker'));
  t.deepEqual(names(), ['old', 'new', 'marker', 'old/a', 'new/a', 'in']);
  stub.apply({ listeners: listener('127.0.0.1:0', 'new') });
  await stub.whenSettled();
  t.deepEqual(names(), ['new', 'marker', 'new/a', 'in']);
});
