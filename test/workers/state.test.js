import ava from 'ava';
import { rowsOf } from '#support/cli.js';
import { address, service, startNameserver } from '#support/dns.js';
import { scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';
import { bodiesOf, meshOf, startWorkers } from '#support/workers.js';

const test = process.platform === 'linux' ? ava.serial : ava.skip;

const answer = (format) => `return status 200 content-type text/plain lf-string "${format}"`;
const agree = (clients, path, body) =>
  until(async () => (await bodiesOf(clients, path)).every((one) => one === body));

/** /add counts, and /read tells the count, the rate, the connections and the tag. */
function countingMesh(table = {}, more = {}) {
  const read = ['gpc0', 'gpc0_rate', 'conn_cur', 'gpt0'].map(
    (type) => `%[str(k),table_${type}(t)]`,
  );
  const listener = {
    http_request: [
      'track-sc0 str(k) table t if { path /add /tag /reset /hold }',
      'sc-inc-gpc0(0) if { path /add }',
      'sc-set-gpt0(0) 7 if { path /tag }',
      'set-var(txn.was) sc_clr_gpc0(0) if { path /reset }',
      `${answer(read.join(' '))} if !{ path /hold }`,
    ],
  };
  const store = ['gpc0', 'gpc0_rate(1h)', 'conn_cur', 'gpt0'];
  const { servers = [], ...rest } = more;
  return meshOf(servers, { listener, stick_tables: [{ name: 't', store, ...table }], ...rest });
}

test('a table counts for all workers, and outlasts one', async (t) => {
  let held = 0;
  const origin = await startOrigin(t, () => held++);
  const workers = await startWorkers(t, countingMesh({}, { servers: [origin.address] }));
  let clients = await workers.each();
  for (let round = 0; round < 200; round++) await bodiesOf(clients, '/add');
  await clients[0]('/tag');
  t.regex(await workers.ask('show table t'), /gpt0=7 gpc0=400 gpc0_rate\(3600000\)=400 conn_cur=0/);
  await agree(clients, '/read', '400 400 0 7');

  clients[0]('/hold').catch(() => {});
  await agree([clients[1]], '/read', '400 400 1 7');
  await workers.crash(clients[0].pid);
  clients = await workers.each();
  await agree(clients, '/read', '400 400 0 7');

  await clients[1]('/reset');
  await agree(clients, '/read', '0 400 0 7');
  await workers.ask('set table t key k data.gpc0 5');
  t.deepEqual(await bodiesOf(clients, '/read'), ['5 400 0 7', '5 400 0 7']);
  await workers.ask('clear table t');
  await agree(clients, '/read', '0 0 0 0');
});

test('outside peers see one member, and every worker sees their counts', async (t) => {
  const peers = [];
  for (const name of ['a', 'b']) peers.push({ name, address: `127.0.0.1:${await freePort()}` });
  const mesh = countingMesh(
    { peer_group: 'g', merge: 'sum' },
    { peer_groups: [{ name: 'g', peers }] },
  );
  const workers = await startWorkers(t, mesh, ['--node-id', 'a']);
  const single = await startWorkers(t, mesh, ['--node-id', 'b', '--workers', '1']);
  const clients = await workers.each();
  for (let round = 0; round < 10; round++) await bodiesOf(clients, '/add');
  await until(async () => /gpc0=20 /.test(await single.ask('show table t')));
  await single.ask('set table t key k data.gpc0 3 data.gpc0_rate 3');
  await agree(clients, '/read', '23 23 0 0');
  t.notRegex(single.output(), /workers:/);
});

test("the state folder keeps the workers' counts", async (t) => {
  const flags = ['--state-dir', scratchFolder(t)];
  const workers = await startWorkers(t, countingMesh(), flags);
  await bodiesOf(await workers.each(), '/add');
  t.is(await workers.stop(), 0);
  await agree(await (await startWorkers(t, countingMesh(), flags)).each(), '/read', '2 2 0 0');
  t.pass();
});

test('a rate limit holds for the workers together, and its refusals add up', async (t) => {
  const origin = await startOrigin(t, 'a');
  const limit = { requests: 10, per: '3600s', key: 'req.hdr(x-tenant)' };
  const workers = await startWorkers(
    t,
    meshOf([origin.address], { listener: { filters: [{ rate_limit: limit }] } }),
  );
  const [one, other] = await workers.each();
  const options = { headers: { 'x-tenant': 'shop' } };
  for (let count = 0; count < 10; count++) t.is((await one('/', options)).status, 200);
  // Each reading has all workers exchange their tables.
  await workers.ask('show table; show table');
  t.is((await other('/', options)).status, 429);
  t.regex(
    (await workers.admin('/metrics')).body,
    /filter_events_total\{.*rate_limit.*"refused"\} 1$/m,
  );
});

test('runtime commands reach every worker, and a later one', async (t) => {
  const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
  const listener = {
    http_request: [`${answer('%[str(k),map(m)] %[var(proc.v)]')} if { path /map }`],
  };
  const sets = [{ name: 'm', entries: [{ key: 'k', value: 'old' }] }];
  const workers = await startWorkers(
    t,
    meshOf([a.address, b.address], { listener, pattern_sets: sets }),
  );
  let clients = await workers.each();
  await workers.ask('disable server app/s0; set map #0 #0x1 new; set var proc.v str(x)');
  await workers.ask('prepare map m; add map @1 m k next; set log-level dns debug');
  const check = async () => {
    t.deepEqual([...(await bodiesOf(clients)), ...(await bodiesOf(clients))], ['b', 'b', 'b', 'b']);
    t.deepEqual(await bodiesOf(clients, '/map'), ['new x', 'new x']);
    for (const worker of ['@1', '@2'])
      t.regex(await workers.ask(`${worker} show log-level`), /^dns debug$/m);
  };
  await check();
  await workers.crash(clients[0].pid);
  clients = await workers.each();
  await check();
  await workers.ask('commit map @1 m');
  t.deepEqual(await bodiesOf(clients, '/map'), ['next x', 'next x']);
  t.regex(await workers.ask('@1 clear map m'), /One worker takes only/);
  t.regex(await workers.ask('@3 show info'), /No worker 3/);
});

test("lists and ends the workers' streams, and counts their queues", async (t) => {
  let held = 0;
  const origin = await startOrigin(t, ({ url }, response) =>
    url === '/hold' ? held++ : response.end(),
  );
  const workers = await startWorkers(t, meshOf([origin.address]));
  const clients = await workers.each();
  await workers.ask('set maxconn server app/s0 1');
  const ends = clients.map((ask) => ask('/hold').catch(() => {}));
  await until(() => held === 2);
  const [, id] = /# worker 1\n(0x\w+): .*\n# worker 2\n0x/.exec(await workers.ask('show sess'));
  const queued = send(workers.port);
  await until(async () => (await workers.metric('cluster_queued_streams{cluster="app"}')) === 1);
  t.regex(await workers.ask(`shutdown session ${id}`), /name one/);
  await workers.ask(`@1 shutdown session ${id}`);
  await Promise.race(ends);
  await workers.ask('shutdown sessions server app/s0');
  await Promise.all([...ends, queued.catch(() => {})]);
});

test('one set of checks decides for all workers', async (t) => {
  let healthy = true;
  const probes = [];
  const a = await startOrigin(t, ({ url, headers }, response) => {
    if (url === '/health') probes.push(headers['x-pid']);
    if (url !== '/hold') response.writeHead(healthy || url !== '/health' ? 200 : 500).end('a');
  });
  const rules = ['send meth GET uri /health hdr x-pid %[pid]', 'expect status 200'];
  const check = { http: { rules }, interval: '20ms', timeout: '10s', end_streams_on_down: true };
  const workers = await startWorkers(t, meshOf([a.address], { cluster: { check } }));
  let clients = await workers.each();
  const held = send(workers.port, { path: '/hold' }).catch(() => {});
  await until(
    async () => (await workers.metric('server_active_streams{cluster="app",server="s0"}')) === 1,
  );
  healthy = false;
  await held;
  await until(async () =>
    (await Promise.all(clients.map((ask) => ask()))).every(({ status }) => status === 503),
  );
  await workers.crash(clients[0].pid);
  clients = await workers.each();
  for (const ask of clients) t.is((await ask()).status, 503);
  healthy = true;
  await agree(clients, '/', 'a');
  t.deepEqual([...new Set(probes)], [/Pid: (\d+)/.exec(await workers.ask('show info'))[1]]);
  t.is(workers.output().match(/app\/s0 is down/g).length, 1);
});

test("a check hears of the workers' failures", async (t) => {
  const origin = await startOrigin(t, ({ url }, response) =>
    response.writeHead(url === '/bad' ? 500 : 200).end(),
  );
  const check = { interval: '3600s', observe: { error_limit: 4, on_error: 'mark_down' } };
  const workers = await startWorkers(t, meshOf([origin.address], { cluster: { check } }));
  const clients = await workers.each();
  await until(async () => {
    await bodiesOf(clients, '/bad');
    return /s0 is down: .*4 consecutive errors/.test(workers.output());
  });
  t.pass();
});

for (const follow of ['one', 'all']) {
  test(`workers get their addresses from the main process (follow: ${follow})`, async (t) => {
    const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const recordsOf = ({ port }) => [
      service('_app.test', 'host.test', port),
      address('host.test', '127.0.0.1'),
    ];
    const nameserver = await startNameserver(t, recordsOf(a));
    const servers = [{ name: 'pod', address: '_app.test', dns: { follow, resolver: 'r' } }];
    const resolvers = [
      { name: 'r', nameservers: [{ address: nameserver.address }], interval: '100ms' },
    ];
    const workers = await startWorkers(t, meshOf([], { cluster: { servers }, resolvers }));
    const clients = await workers.each();
    await agree(clients, '/', 'a');
    nameserver.records = recordsOf(b);
    await agree(clients, '/', 'b');
    await workers.crash(clients[0].pid);
    const later = await workers.each();
    t.deepEqual([...(await bodiesOf(later)), ...(await bodiesOf(later))], ['b', 'b', 'b', 'b']);
    t.regex(await workers.ask('@1 show resolvers'), /sent: +0\n/);
  });
}

test('the stats page shows the sums, and its actions reach all', async (t) => {
  const origin = await startOrigin(t, 'a');
  const listener = { http_request: ['use-service stats uri /stats admin if { path_beg /stats }'] };
  const workers = await startWorkers(t, meshOf([origin.address], { listener }));
  const clients = await workers.each();
  const total = await workers.metric('server_streams_total{cluster="app",server="s0"}');
  const rows = rowsOf((await clients[0]('/stats;csv')).body);
  t.is(rows.find(({ svname }) => svname === 's0').stot, String(total));
  const { headers } = await clients[0]('/stats', {
    method: 'POST',
    body: 'b=app&s=s0&action=maint',
  });
  t.regex(headers.location, /st=DONE/);
  for (const ask of clients) t.is((await ask()).status, 503);
});
