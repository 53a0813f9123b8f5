// Tracking, the keywords that read tables, and stickiness, on real sockets.
import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { DATA } from '#sidecar/tables/data-types.js';
import { resources, startEngine } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { startRules } from '#support/rules.js';
import { until } from '#support/wire.js';

const LOOPBACK = 0x7f000001;
const report = (samples) => `set-header x-seen "${samples.map((one) => `%[${one}]`).join(' ')}"`;

function valueOf({ engine }, key, data, name = 'in') {
  const table = engine.shared.tables.get(name);
  return table.read(table.find(key), table.byType[DATA[data].id]);
}

test('a stream is counted once for each counter, and lets go at its end', async (t) => {
  const proxy = await startRules(
    t,
    {
      httpRequest: [
        'track-sc0 hdr(user)',
        'track-sc0 str(other)',
        'track-sc7 str(all)',
        report([
          'sc0_http_req_cnt',
          'sc0_conn_cur',
          'sc0_key',
          'sc_http_req_cnt(7)',
          'sc1_tracked',
          'table_cnt',
        ]),
      ],
    },
    {},
    { stickTables: [{ name: 'in', store: ['http_req_cnt', 'conn_cur'] }] },
  );
  const visit = async (user) => (await proxy.seen({ headers: { user } }))['x-seen'];
  t.is(await visit('ann'), '1 1 ann 1 0 2');
  t.is(await visit('bob'), '1 1 bob 2 0 3');
  t.is(await visit('ann'), '2 1 ann 3 0 3');
  t.is(valueOf(proxy, 'ann', 'conn_cur'), 0);
});

test('a connection is tracked until it closes, and its bytes are counted as they pass', async (t) => {
  const proxy = await startRules(
    t,
    { mode: 'tcp', tcpRequestConnection: ['track-sc0 src', 'reject if { sc0_conn_cur gt 1 }'] },
    {},
    {
      stickTables: [
        {
          name: 'in',
          keyType: 'ipv4',
          store: ['conn_cur', 'conn_cnt', 'sess_cnt', 'bytes_in_cnt'],
        },
      ],
    },
  );
  const connect = () =>
    net
      .connect(proxy.port, '127.0.0.1')
      .on('error', () => {})
      .resume();
  const first = connect();
  await once(first, 'connect');
  first.write('GET /');
  await until(() => valueOf(proxy, LOOPBACK, 'bytes_in_cnt') === 5);
  await new Promise((resolve) => connect().on('close', resolve));
  t.deepEqual(
    ['conn_cur', 'conn_cnt', 'sess_cnt'].map((data) => valueOf(proxy, LOOPBACK, data)),
    [1, 2, 1],
  );
  first.resetAndDestroy();
  await until(() => valueOf(proxy, LOOPBACK, 'conn_cur') === 0);
});

test('the settings say which statuses are errors and failures', async (t) => {
  const origin = await startOrigin(t, ({ url }, response) =>
    response.writeHead(Number(url.slice(1))).end(),
  );
  const proxy = await startRules(
    t,
    { httpRequest: ['track-sc0 str(k)'] },
    {},
    {
      servers: [{ name: 'app/s0', address: origin.address }],
      stickTables: [{ name: 'in', store: ['http_err_cnt', 'http_fail_cnt'] }],
    },
  );
  await proxy.engine.apply({
    source: 'control',
    put: [
      {
        kind: 'settings',
        name: 'global',
        spec: { name: 'global', httpErrorCodes: ['-404'], httpFailureCodes: ['501-502'] },
      },
    ],
    remove: [],
  });
  for (const status of [404, 403, 500, 501, 502]) await send(proxy.port, { path: `/${status}` });
  t.is(valueOf(proxy, 'k', 'http_err_cnt'), 1);
  t.is(valueOf(proxy, 'k', 'http_fail_cnt'), 2);
});

test('arrays stand in for gpc0 and gpt0, and what is not stored has no sample', async (t) => {
  const { seen } = await startRules(
    t,
    {
      httpRequest: [
        'track-sc0 str(k)',
        'sc-inc-gpc0(0)',
        'sc-add-gpc(1,0) hdr(n)',
        'sc-set-gpt0(0) 9',
        report([
          'sc_get_gpc(0,0)',
          'sc0_get_gpc1',
          'sc_get_gpc(2,0)',
          'sc_get_gpt(0,0)',
          'str(k),table_clr_gpc(1)',
          'str(k),table_gpc1',
          'str(new),table_idle(in,-1)',
          'str(new),table_inc_gpc0',
          'sc0_conn_cnt',
          'table_avl',
        ]),
      ],
    },
    {},
    { stickTables: [{ name: 'in', size: 5, store: ['gpc(2)', 'gpt(1)'] }] },
  );
  t.is((await seen({ headers: { n: '40' } }))['x-seen'], '1 40  9 40 0 -1 1  3');
});

async function startSticky(t, stick, table = {}, serverB = {}) {
  const servers = [];
  for (const name of ['a', 'b']) {
    const { address } = await startOrigin(t, (_, response) =>
      response.setHeader('x-token', `from-${name}`).end(name),
    );
    servers.push({ name: `app/${name}`, address, ...(name === 'b' && serverB) });
  }
  const stickTables = [{ name: 'app', store: ['server_key'], ...table }];
  const proxy = await startRules(t, {}, { stick, balance: 'roundrobin' }, { servers, stickTables });
  const visits = async (...users) => {
    let names = '';
    for (const user of users) names += (await send(proxy.port, { headers: { user } })).body;
    return names;
  };
  return { ...proxy, servers, visits };
}

test('a client stays on its server, and moves for good when that is out', async (t) => {
  const { visits, push, servers } = await startSticky(t, ['on hdr(user)']);
  t.is(await visits('x', 'x', 'y', 'x', 'y'), 'aabab');
  await push({ servers: [{ ...servers[0], state: 'maint' }] });
  t.is(await visits('x'), 'b');
  await push({ servers: [servers[0]] });
  t.is(await visits('x', 'x'), 'bb');
});

test('by address, a client follows its server to a new name', async (t) => {
  const { visits, push, servers } = await startSticky(t, ['on hdr(user)'], { byAddress: true });
  t.is(await visits('x'), 'a');
  await push({ servers: [{ ...servers[0], name: 'app/c' }] }, [{ kind: 'server', name: 'app/a' }]);
  t.is(await visits('x', 'x', 'x'), 'aaa');
});

test('a key from a response is matched later, unless its server is non-stick', async (t) => {
  const { visits } = await startSticky(
    t,
    ['store-response res.hdr(x-token)', 'match hdr(user)'],
    {},
    { nonStick: true },
  );
  t.is(await visits('x', 'y', 'from-a', 'from-a', 'from-b', 'from-b'), 'abaaab');
});

test('a table that holds no server is refused for stickiness', async (t) => {
  const { engine } = await startEngine(t);
  const put = resources({
    stickTables: [{ name: 'app' }],
    clusters: [{ name: 'app', stick: ['on src'] }],
  });
  const rejections = await engine.apply({ source: 'control', put, remove: [] });
  t.regex(JSON.stringify(rejections), /must store server_key/);
});

function read(text) {
  const problems = [];
  return { ...translate([{ file: 'h.cfg', text }], problems), problems };
}

test('haproxy.cfg: a table that a stick line names gets its server columns', (t) => {
  const { resources: all } = read(`backend t
    stick-table type string len 8 size 1k expire 1m nopurge srvkey addr store gpc_rate(2,1s),conn_cur
    backend b
    stick on src table t\n`);
  t.deepEqual(all.find(({ kind }) => kind === 'stickTable').spec, {
    name: 't',
    keyType: 'string',
    keyLength: 8,
    size: 1024,
    expire: 60_000,
    noEviction: true,
    byAddress: true,
    store: ['gpc_rate(2,1s)', 'conn_cur', 'server_id', 'server_key'],
  });
});

test('haproxy.cfg: faults name their lines', (t) => {
  const { problems } = read(`global
    http-err-codes 499-400
    backend b
    stick-table type ip
    tcp-request content track-sc3 src\n`);
  t.deepEqual(
    problems.map((problem) => problem.split(' ')[0]),
    ['h.cfg:2', 'h.cfg:4', 'h.cfg:5'],
  );
});
