// What an update removes stays for the streams that began before it, and for no others.
import { writeFileSync } from 'node:fs';
import test from 'ava';
import { startFollower, startStub } from '#support/control.js';
import { startHeldNameserver } from '#support/dns.js';
import { resources, startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { startHeldOrigins } from '#support/held-origins.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { startPaused } from '#support/paused.js';
import { until } from '#support/wire.js';
import { startWorkers } from '#support/workers.js';

test('a deleted cluster serves a paused request, and no later one', async (t) => {
  const listener = { routes: [{ clusterFormat: '%[req.hdr(x-to)]' }], defaultCluster: undefined };
  const { become, finish, port, engine } = await startPaused(t, listener);
  await become('green', listener);
  t.is((await send(port, { headers: { 'x-to': 'blue' } })).status, 404);
  t.false(engine.shared.clusters.has('blue'));
  t.like(await finish(), { status: 200, body: 'ok' });
  t.is(engine.shared.formerClusters.size, 0);
});

test('a paused request keeps what was deleted for 15 minutes at most', async (t) => {
  const { become, finish, clock, engine } = await startPaused(t);
  await become('green');
  clock.advance(15 * 60_000 - 1);
  t.is(engine.shared.formerClusters.size, 1);
  clock.advance(1);
  t.is(engine.shared.formerClusters.size, 0);
  t.is((await finish()).status, 503);
});

test('an earlier request makes no update be refused', async (t) => {
  const listener = { filters: [{ rules: { httpRequest: ['deny if { src -f set }'] } }] };
  const setOf = (pattern) => ({ patternSets: [{ name: 'set', patterns: [pattern] }] });
  const { become } = await startPaused(t, listener, setOf('10.0.0.1'));
  await become('blue', {}, setOf('10.0.0.1'));
  await become('blue', {}, setOf('not an address'));
});

for (const follow of ['one', 'all']) {
  test(`a deleted cluster serves until the next one's name is resolved (follow ${follow})`, async (t) => {
    const [blue, green] = [await startOrigin(t, 'blue'), await startOrigin(t, 'green')];
    const nameserver = await startHeldNameserver(t);
    const { engine, portOf } = await startEngine(t, { clock: new ManualClock() });
    const become = (name, { port }) => {
      const dns = { resolver: 'r', family: 'ipv4', follow };
      const put = resources({
        resolvers: [{ name: 'r', nameservers: [{ address: nameserver.address }] }],
        clusters: [{ name }],
        servers: [{ name: `${name}/s`, address: `${name}.test:${port}`, dns }],
        listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: name }],
      });
      return engine.apply({ source: 'control', complete: true, put });
    };
    t.deepEqual(await become('blue', blue), []);
    nameserver.hold();
    const applied = become('green', green);
    await until(() => nameserver.asked.includes('green.test'));
    t.is((await send(portOf('in'))).body, 'blue');
    nameserver.release();
    await applied;
    t.is((await send(portOf('in'))).body, 'green');
  });
}

/** In the form of a file. The cluster takes one request at a time. */
function fileOf({ policy }, name) {
  const servers = [{ name: 's', address: policy.address }];
  const cluster = { name, servers, server_limits: { max_streams: 1 }, queue: { timeout: '1h' } };
  const listener = {
    name: 'in',
    binds: [{ address: '127.0.0.1:0' }],
    default_cluster: name,
    http_after_response: ['set-header x-cluster %[be_name]'],
  };
  return { clusters: [cluster], listeners: [listener] };
}

/** Of five requests, some are held by the server and the rest are queued when the switch comes. */
async function switchWithQueue(origins, port, queued, toGreen) {
  const answers = Array.from({ length: 5 }, () => send(port, { path: '/paused' }));
  await until(async () => origins.held.length + (await queued()) === 5);
  await toGreen();
  origins.letGo();
  return (await Promise.all(answers)).map(({ headers, body }) => `${headers['x-cluster']} ${body}`);
}

for (const protocol of ['delta', 'sotw']) {
  test(`a control plane's switch of clusters fails no queued request (${protocol})`, async (t) => {
    const origins = await startHeldOrigins(t);
    const file = scratchFile(t, JSON.stringify(fileOf(origins, 'blue')), 'mesh.json');
    const stub = await startStub(t, { config: [file] });
    const { engine, portOf } = await startFollower(t, stub.address, { protocol });
    const { clusters, listeners } = engine.shared;
    await until(() => listeners.has('in'));
    const queued = () => clusters.get('blue').queue?.length ?? 0;
    const answers = await switchWithQueue(origins, portOf('in'), queued, async () => {
      writeFileSync(file, JSON.stringify(fileOf(origins, 'green')));
      await until(() => !clusters.has('blue'));
    });
    t.deepEqual(answers, Array(5).fill('blue ok'));
  });
}

test("a switch of clusters fails no request in a worker's queue", async (t) => {
  const origins = await startHeldOrigins(t);
  const workers = await startWorkers(t, fileOf(origins, 'blue'));
  const queued = () => workers.metric('cluster_queued_streams{cluster="blue"}');
  const answers = await switchWithQueue(origins, workers.port, queued, async () => {
    workers.rewrite(fileOf(origins, 'green'));
    await workers.printed(/the files are applied/);
  });
  t.deepEqual(answers, Array(5).fill('blue ok'));
});
