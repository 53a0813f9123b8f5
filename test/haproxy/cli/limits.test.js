import net from 'node:net';
import test from 'ava';
import { renderMetrics } from '#sidecar/admin/metrics/index.js';
import { rowsOf, startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';
import { Peer, until } from '#support/wire.js';

const REQUEST = 'GET / HTTP/1.1\r\nhost: x\r\n\r\n';

test('a queue shows in show stat and the metrics, and empties when the limit is raised', async (t) => {
  const clock = new ManualClock();
  const held = [];
  const handler = (_, response) => held.push(response);
  const { ask, port, engine } = await startWithCli(t, { clock, handler });
  await ask('set maxconn server app/s0 1');
  const replies = [send(port), send(port), send(port)];
  await until(() => held.length === 1 && engine.clusters.live('app').queue?.length === 2);
  t.like(rowsOf(await ask('show stat app 6 -1')), [
    { slim: '1', scur: '1', qcur: '0' },
    { qcur: '2', qmax: '2' },
  ]);
  const view = { engine, control: null, logOutputs: [], whyNotReady: () => null };
  t.regex((await renderMetrics(view)).body, /^pillion_cluster_queued_streams\{cluster="app"\} 2$/m);
  clock.advance(300);
  await ask('set maxconn server app/s0 0');
  await until(() => held.length === 3);
  for (const response of held) response.end();
  await Promise.all(replies);
  t.like(rowsOf(await ask('show stat app 6 -1')), [
    { slim: '' },
    { qcur: '0', qmax: '2', qtime: '200', qtime_max: '300' },
  ]);
});

for (const [target, lifted] of [
  ['global', 0],
  ['frontend in', 5],
]) {
  test(`set maxconn ${target} holds a connection back until it is raised`, async (t) => {
    const { ask, port, engine } = await startWithCli(t);
    t.is(await ask(`set maxconn ${target} 1`), '\n');
    t.is(await new Peer(net.connect(port, '127.0.0.1')).write(REQUEST).status(), 200);
    const second = new Peer(net.connect(port, '127.0.0.1')).write(REQUEST);
    await until(() => engine.shared.gate.waiting.size === 1);
    t.like(rowsOf(await ask('show stat'))[0], { slim: '1', scur: '1' });
    await ask(`set maxconn ${target} ${lifted}`);
    t.is(await second.status(), 200);
  });
}

test('a global limit is an overlay that leaves variables alone', async (t) => {
  const { ask, push } = await startWithCli(t);
  const settings = { name: 'global', maxConnections: 50, variables: ['set-var(proc.a) int(1)'] };
  await push({ settings: [settings] });
  await ask('set var proc.a int(2); set maxconn global 7; set rate-limit connections global 9');
  t.regex(await ask('show info'), /^Maxconn: 7$[^]*^ConnRateLimit: 9$/m);
  t.regex(await ask('get var proc.a'), /<2>/);
  await ask('set maxconn global 0; set rate-limit sessions global 0');
  t.regex(await ask('show info'), /^Maxconn: 50$[^]*^ConnRateLimit: 0$/m);
  t.regex(await ask('set maxconn frontend none 1'), /^No such frontend/);
  t.regex(await ask('set maxconn global 1 more'), /unexpected "more"/);
});

test('dynamic cookies are turned off and on, and change with their key', async (t) => {
  const cluster = { cookie: { name: 'S', dynamicKey: 'one' } };
  const { ask, port } = await startWithCli(t, { cluster });
  const cookie = async () => (await send(port)).headers['set-cookie']?.[0];
  const first = await cookie();
  await ask('set dynamic-cookie-key backend app two');
  t.regex(await cookie(), /^S=[\da-f]{16};/);
  t.not(await cookie(), first);
  await ask('disable dynamic-cookie backend app; set dynamic-cookie-key backend app one');
  t.notRegex((await cookie()) ?? '', /^S=\w/);
  await ask('publish backend app; enable dynamic-cookie backend app');
  t.is(await cookie(), first);
});

test('reports follow the state in effect, and count outages', async (t) => {
  const clock = new ManualClock();
  const cluster = { balance: 'leastconn', serverLimits: { slowStart: 19_000, maxQueue: 4 } };
  const { ask, port, push, origin } = await startWithCli(t, { clock, cluster });
  const rows = async () => rowsOf(await ask('show stat app 6 -1'));
  await push({ servers: [{ name: 'app/s0', address: origin.address, weight: 100 }] });
  await send(port);
  await ask('disable server app/s0');
  clock.advance(3000);
  t.like(await rows(), [
    { status: 'MAINT', lastchg: '3', qlimit: '4' },
    { status: 'DOWN', chkdown: '1', downtime: '3', weight: '0', algo: 'leastconn' },
  ]);
  await ask('enable server app/s0');
  t.like(await rows(), [
    { throttle: '5', weight: '5', uweight: '100' },
    { status: 'UP', lastchg: '0', downtime: '3', act: '1' },
  ]);
  t.regex(await ask('show servers state'), / s0 127\.0\.0\.1 1 0 100 100 0 /);
});

test('fetches leave out backups, count room in queues, and know the first weight', async (t) => {
  const values =
    '%[be_conn_free(app)] %[connslots(app)] %[srv_iweight(app/s0)] %[srv_uweight(app/s0)]';
  const { ask, port, push } = await startWithCli(t, {
    cluster: { serverLimits: { maxStreams: 3, maxQueue: 2 } },
    listener: { httpRequest: [`return status 200 hdr x "${values}"`] },
  });
  await push({ servers: [{ name: 'app/spare', address: '127.0.0.1:1', backup: true }] });
  await ask('set weight app/s0 9');
  t.is((await send(port)).headers.x, '3 5 1 9');
});
